import csv

from support import needs
from tflpack.runtime.arena import plan_arena
from tflpack.schema.reader import read_model


def test_every_measured_32_bit_arena_is_exact():
    rows = list(csv.DictReader(needs.shared("hardware/arena-32bit.csv").read_text().splitlines()))
    assert rows
    for row in rows:
        plan = plan_arena(read_model(needs.shared(row["model"]).read_bytes()))
        measured = int(row["used_bytes"]), int(row["required_bytes"])
        assert (plan.used_bytes, plan.required_bytes) == measured, row["model"]
