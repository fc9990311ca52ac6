"""apc's symbols decoded the slow way, sharing no code with the product.

Weights are unbounded here, so it is right only while none of them reaches 8.
"""

import numpy as np

TAILS = [round(2**20 / (1 + 2 ** (at / 4))) for at in range(66)]
ZERO, PEAK, ABOVE, BEYOND, SCALE, GAIN = 0, 1, 2, 3, 9, 10


def clamp(value, low, high):
    return max(low, min(high, int(value)))


def limit(value):
    return clamp(value, -1023, 1023)


def log(value):
    whole = int(value).bit_length() - 1
    part = (int(value) << 8 >> whole) - 256
    return 256 * whole + part + (part * (256 - part) * 89 >> 16)


def exp(value):
    whole, part = divmod(clamp(value, 0, 22 * 256), 256)
    return (256 + part - (part * (256 - part) * 88 >> 16)) << whole >> 8


def sigmoid(x):
    at, part = divmod(min(abs(x), 16 << 12), 1024)
    tail = TAILS[at] - ((TAILS[at] - TAILS[at + 1]) * part >> 10)
    return tail if x < 0 else 2**20 - tail


def chance_of(odds):
    return clamp(sigmoid(16 * odds) >> 4, 2, 65534)


def relative(value, scale):
    return limit(value * exp(14 * 256 - scale) >> 10)


def dot(weights, inputs):
    return ((weights >> 16) @ np.array(inputs, np.int64) + 2048) >> 12


def train(weights, inputs, error, rate):
    steps = np.clip((error * rate + 8) >> 4, -32767, 32767)
    weights += np.multiply.outer(steps, np.array(inputs, np.int64))


def evenly_spaced(units, fan_in):
    count = random = units * fan_in
    half_gap = exp(22 * 256 - (log(fan_in) >> 1) - log(count)) << 6
    values = []
    for at in range(count):
        random = (random * 1664525 + 1013904223) % 2**32
        other = (random >> 16) * (at + 1) >> 16
        values.append((2 * at + 1 - count) * half_gap)
        values[at], values[other] = values[other], values[at]
    return np.array(values, np.int64).reshape(units, fan_in)


class Decoder:
    def __init__(self, stream, ancillary, count):
        self.stream, self.bit = stream, 0
        self.form, self.transposed, self.rows_peak, self.pace, self.fit = map(
            self.field, (2, 1, 1, 3, 3)
        )
        peak, width, kernel, centred = map(self.field, (7, 5, 1, 1))
        self.peak, self.columns = peak + 1, self.field(width) + 1
        self.tap, self.line, self.centre = map(self.field, (width * kernel,) * 2 + (8 * centred,))
        self.bit += -self.bit % 8
        self.range, self.value = 2**32 - 1, sum(self.field(8) << at for at in (24, 16, 8, 0))
        self.matrix = np.zeros((count // self.columns, self.columns), np.int64)  # Times 16.

        mode, self.inputs, first, second, groups = ancillary[5:10]
        self.filters, self.counts = 4 * groups, {} if mode == 2 else None
        shapes = [(1, 12), (first, self.inputs + 1), (second, first + 1)]
        shapes.append((11, second + self.inputs + 1))
        layers = [np.zeros(shape, np.int64) for shape in shapes]
        layers[0][0, 0] = 2**27
        if mode == 0:
            layers[1:3] = evenly_spaced(*shapes[1]), evenly_spaced(*shapes[2])
            layers[2][:, 0] += 2**27
        if mode == 1:
            stored = iter(np.frombuffer(ancillary[16:], "<i2").tolist())
            for layer in layers:
                layer.flat = [next(stored) << 16 for _ in range(layer.size)]
        (self.mean_weights,), self.first, self.second, self.outputs = layers
        self.level, self.quick, self.slow = self.peak << 10, 4096, 4096

    def field(self, bits):
        self.bit += bits
        return int.from_bytes(self.stream, "little") >> (self.bit - bits) & (2**bits - 1)

    def bin(self, odds, output=None):
        if output is not None and self.counts is not None:
            counts = self.counts.setdefault((self.pattern, output), [0, 0])
            odds = log(counts[1] + 1) - log(counts[0] + 1)
        elif output is not None:
            odds += 2 * int(dot(self.outputs[output], self.seen))
        self.chance = chance_of(odds)
        ones = self.range * self.chance >> 16
        bit = int(self.value < ones)
        self.value, self.range = (
            (self.value, ones) if bit else (self.value - ones, self.range - ones)
        )
        while self.range < 2**24:
            self.value, self.range = self.value << 8 | self.field(8), self.range << 8
        if output is not None and self.counts is not None:
            counts[bit] += 1
            if counts[bit] == 32768:
                counts[:] = counts[0] // 2, counts[1] // 2
        elif output is not None:
            self.train_output(output, (65536 * bit - self.chance + 128) >> 8, self.rate)
        return bit

    def train_output(self, output, error, rate):
        self.blame += (self.outputs[output, : len(self.second)] >> 16) * error
        train(self.outputs[output], self.seen, error, rate)

    def mass(self, low, high):
        def below(value):
            x = (16 * value - 8 - self.mean) * exp(14 * 256 - self.scale) >> 5
            return sigmoid(x) + 4 * value

        hole = below(1) - below(0) if self.not_zero and low <= 0 < high else 0
        return below(high) - below(low) - hole if low < high else 0

    def split(self, cut, output=None, down=0):
        cut = clamp(cut, self.low, self.high)
        masses = self.mass(self.low, cut), self.mass(cut, self.high)
        if all(masses):
            upper = down ^ self.bin(log(masses[1 - down]) - log(masses[down]), output)
        else:
            upper = cut == self.low or (cut < self.high and masses[0] == 0)
        self.low, self.high = (cut, self.high) if upper else (self.low, cut)
        return int(upper)

    def symbol(self, later, peaked):
        """Return the symbol, and its say in learning."""
        self.not_zero = False
        zero = self.mass(0, 1)
        odds = clamp(log(zero) - log(self.mass(-self.peak, self.peak + 1) - zero), -3072, 2048)
        if self.bin(odds, ZERO):
            plain = chance_of(odds)
            return 0, exp(log(65536 - plain) - 2048 + min(0, log(plain) - log(self.chance)))
        self.not_zero, awaited = True, self.rows_peak and not peaked
        if awaited and self.bin(1536 - log(64 * later + 1), PEAK):
            return self.peak if self.bin(4 * relative(self.mean, self.scale)) else -self.peak, 256
        self.low, self.high = awaited - self.peak, min(self.peak - awaited + 1, 128)
        down = 1 - self.split(self.mean + 16 >> 4, ABOVE)
        for ring, eighths in enumerate((4, 8, 13, 19, 28, 48)):
            radius = eighths * exp(self.scale + 1024) >> 3
            cut = self.mean + 16 + (-radius if down else radius) >> 4
            if self.split(cut, BEYOND + ring, down) == down:
                break
        while self.high - self.low > 1:
            self.split((self.low + self.high) // 2)
        return self.low, 256

    def context(self, r, c, taps, mix, missed, expected, peaked):
        """Return the neighbours, the inputs, the scale, and the column's level."""
        row, depth, tap, line = self.matrix[r], len(taps), self.tap, self.line

        def back(distance, values=row):
            return int(values[c - distance]) if 0 < distance <= c else 0

        def mean(values):
            total = int(values.sum())
            return total and np.sign(total) * exp(log(abs(total)) - log(len(values) + 8))

        def zero_share(values):
            return exp(log(16 * (values == 0).sum() + 1) - log(len(values) + 1) + 1280)

        def surprise(present, value):
            return relative(abs(value), scale) - 256 >> 1 if present else 0

        fitted = clamp(dot(mix, taps), -2048, 2048)
        above, corner = (taps[0], back(1, self.matrix[r - 1])) if depth else (0, 0)
        near = [fitted, mean(taps), mean(row[:c]), back(1), back(2), above, corner]
        near += [back(tap), back(2 * tap), back(line)]
        near += [line and back(line + tap), line and back(line - tap)]
        level = (self.level >> 8) + 1
        log_column = log(abs(taps).sum() + 2 * level) - log(depth + 2)
        log_row = log(missed + 2 * level) - log(expected + 2 * level)
        scale, excess = clamp(log_column + log_row - 1024, -1024, 2048), log_column - log(level)
        young_row, young_column = (exp(2304 - (log(n + 4) >> 1)) for n in (c, depth))
        inputs = [
            *(excess, log_row, (self.slow >> 3) - 512, surprise(0 < tap <= c, back(tap))),
            *(zero_share(taps), zero_share(row[:c]), relative(abs(fitted), scale)),
            *(surprise(0 < line <= c, back(line)), (self.quick >> 4) - 256),
            *(surprise(depth, above), surprise(c, back(1)), young_row),
            *(log_row * young_row >> 7, excess * young_column >> 7, 128 * peaked),
        ]
        return near, [limit(x) for x in inputs[: self.inputs]], scale, exp(log_column)

    def row(self, r):
        earlier = self.matrix[max(0, r - self.filters) : r][::-1]
        mix, missed, expected, peaked = np.zeros(len(earlier), np.int64), 0, 0, False
        for c, taps in enumerate(earlier.T):
            age = min(256 + r * self.columns + c, 2**18)
            self.rate = rate = self.pace and exp((self.pace + 10) * 256 - (log(age) >> 1))
            near, inputs, guess, level = self.context(r, c, taps, mix, missed, expected, peaked)
            self.pattern, inputs = tuple(x > 64 for x in inputs), [*inputs, 256]
            first = dot(self.first, inputs).clip(0, 1023)
            second = dot(self.second, [256, *first]).clip(0, 1023)
            self.seen, self.blame = [*second, *inputs], np.zeros(len(second), np.int64)
            stretch, gain = dot(self.outputs[SCALE:], self.seen)
            mean = dot(self.mean_weights, near) + (limit(gain) * near[0] >> 8)
            self.mean = clamp(mean, -16 * self.peak, 16 * self.peak)
            self.scale = clamp(guess + stretch, -1024, 2048)

            symbol, say = self.symbol(self.columns - 1 - c, peaked)
            self.matrix[r, c] = 16 * symbol
            error = 16 * symbol - self.mean
            self.learn(error, say, near, inputs, first, second, rate)
            surprise = 16 * relative(abs(error), guess)
            self.quick += surprise - self.quick >> 2
            self.slow += surprise - self.slow >> 4
            self.level += 4096 * abs(symbol) - self.level >> 9
            missed, expected = missed + abs(error), expected + level
            peaked = peaked or abs(symbol) == self.peak
            if self.fit and taps.any() and (miss := 16 * symbol - near[0]):
                caution = log(len(taps) + c + (4096 >> self.fit)) + log(taps @ taps)
                step = min(exp(28 * 256 + log(abs(miss) * len(taps)) - caution), 32767)
                mix += np.sign(miss) * step * taps

    def learn(self, error, say, near, inputs, first, second, rate):
        missed, seen = relative(error, self.scale), [relative(x, self.scale) for x in near]
        pull, stretch = clamp(missed, -256, 256) * say >> 8, (abs(missed) - 256) * say >> 8
        train(self.mean_weights, seen, pull, rate >> 3)
        if self.counts is not None:
            return
        if self.scale != (-1024 if stretch < 0 else 2048):
            self.train_output(SCALE, stretch, rate >> 1)
        self.train_output(GAIN, limit(pull * seen[0] >> 8), rate)
        blame = self.blame
        for weights, units, below in (
            (self.second, second, [256, *first]),
            (self.first, first, inputs),
        ):
            errors = (blame + 2048 >> 12).clip(-1023, 1023) * (units > 0) * (units < 1023)
            blame = errors @ (weights[:, 1:] >> 16)
            train(weights, below, errors, 8 * rate)


def symbols(stream, ancillary, count):
    """Return the byte symbols in the tensor's order. Those of a direct stream are its values."""
    decoder = Decoder(stream, ancillary, count)
    for row in range(len(decoder.matrix)):
        decoder.row(row)
    matrix = decoder.matrix.T if decoder.transposed else decoder.matrix
    return (matrix // 16 + decoder.centre).astype(np.uint8).reshape(-1)
