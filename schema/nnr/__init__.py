"""The units of an NNR bitstream, as the second working draft of ISO/IEC 15938-17 has them.

docs/nnr.md lists what we chose where the draft is silent or contradicts itself.
"""
