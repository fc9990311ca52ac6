"""The stock formats decoded the slow and obvious way, sharing no code with the product."""

import numpy as np


def bit_string(data):
    return "".join(f"{byte:08b}" for byte in data)


def channel_of(position, count, channels, last):
    return position % channels if last else position // (count // channels)


def lut(stream, ancillary, dtype, count, channels=1, last=False):
    width, stride = ancillary[5] & 7, ancillary[6]
    table = np.frombuffer(ancillary[16:], dtype)
    bits = bit_string(stream)
    places = [
        channel_of(at, count, channels, last) * stride + int(bits[at * width :][:width], 2)
        for at in range(count)
    ]
    return table[places]


def prune(stream, ancillary, dtype, count, zero_points=(0,), last=False):
    kept = np.frombuffer(ancillary[16:], dtype)
    result = np.zeros(count, dtype)
    taken = 0
    for at, bit in enumerate(bit_string(stream)[:count]):
        if bit == "1":
            result[at : at + 1] = kept[taken : taken + 1]
            taken += 1
        else:
            result[at] = zero_points[channel_of(at, count, len(zero_points), last)]
    return result


def huffman(stream, ancillary, dtype, count):
    wide = ancillary[5] & 1
    entries = np.frombuffer(ancillary[16:], "<u4" if wide else "<u2").tolist()
    value_bits = 27 if wide else 11
    bits, cursor, symbols = bit_string(stream), 0, []
    for _ in range(count):
        width, place = (ancillary[5] >> 4) + 1, 0
        while True:
            assert cursor + width <= len(stream) // 4 * 32, "TFLM would read past the stream"
            place += int(bits[cursor : cursor + width], 2)
            flags, value = divmod(entries[place], 1 << value_bits)
            if flags & 16:
                cursor += flags & 15
                symbols.append(value)
                break
            cursor += width
            width, place = flags + 1, place + value
    return np.array(symbols).astype(dtype)
