"""Emit random numbers, log, exp, powers and the parts of densities, as vector code.

The C library's functions take one number at a time, and differ between systems in the last bit. These are
made of IEEE arithmetic alone: the argument is reduced to a small range, by working on the bits of its
exponent, and a polynomial does the rest. So they run on whole vectors, and give the same bits everywhere.

Each function takes and returns `lanes.Value`s, and adds its code to the kernel that is being built.
`kernels/terms.py` uses them for a model's expressions, and `samplers.py` for its draws.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .lanes import INTEGER, REAL, Array, Kernel, Value, Variable


def _bits(number: float) -> int:
    """Return the bits of a floating-point number as an integer."""
    return struct.unpack("q", struct.pack("d", number))[0]


def _signed(number: int) -> int:
    """Return the signed 64-bit integer with the same low bits, as LLVM's constants need."""
    return (number + 2**63) % 2**64 - 2**63


GAMMA = 0x9E3779B97F4A7C15  # the increment of SplitMix64
_LN2_HIGH = 0.6931471803691238  # log 2 with 21 trailing zero bits, so that its multiples are exact
_LN2_LOW = 1.9082149292705877e-10  # the rest of log 2
_MIN_EXPONENT = -708  # below which exp is subnormal
_MAX_EXPONENT = 709.78  # above which exp overflows
_CERTAIN_HAZARD = 700.0  # far past where 1 - exp(-hazard) is 1, and still within that range
_NEWTON_STEPS = 5  # of `normal_tail_quantile`, whose first error is below 0.6 and is squared in each
# Over a range within these limits, the normal density's Taylor series of this degree is right to 1e-13.
_MAX_NARROW_WIDTH = 1.25
_MAX_NARROW_FALL = 3.0  # of the log density over the range, which is the width times the middle
_HERMITE_DEGREE = 18
_STIRLING_FROM = 8  # where six terms of Stirling's series are right to 1e-14
# 2 atanh(s) / s in powers of s^2, interpolated at Chebyshev points of this range: right to the last bit.
_ATANH_RANGE = 0.02944
_ATANH = (
    2.0,
    0.666666666666667,
    0.3999999999989945,
    0.28571428626001427,
    0.22222211130560726,
    0.18182889433757513,
    0.15331711346673096,
    0.1461657642164323,
)
# P(Z > z) exp(z^2 / 2) / t in powers of 2 t - 1, with t = 5 / (5 + z), interpolated likewise for all z >= 0.
_NORMAL_TAIL = (
    *(0.15383860995001258, 0.13307650057801138, 0.09906112319399613, 0.06270663133425718),
    *(0.03300407323403794, 0.013823727741391342, 0.004159013360663894, 0.000598675352069527),
    *(-0.00015957388568575725, -0.00010897979548908732, -1.1875117032688183e-05, 9.95247293501536e-06),
    *(3.3361687039280987e-06, -7.958914361584099e-07, -5.537723266745881e-07, 6.674120701671954e-08),
    *(8.669122038951507e-08, -7.75066184487168e-09, -1.3480322359544063e-08, 1.4136091307961813e-09),
    *(1.8537318074054237e-09, -2.644205925563388e-10, -1.568559272727184e-10, 2.8383843787161206e-11),
)
LOWEST = -1e308  # stands in for -inf where that would be subtracted from itself


def _one_to_two(bits: Value) -> Value:
    """Emit the number in [1, 2) whose mantissa is the highest 52 of the `bits`."""
    return ((bits >> 12) | _bits(1.0)).view(REAL)


def uniform_of(word: Value) -> Value:
    """Emit a uniform number in [0, 1), from the highest 52 bits of a random word."""
    return _one_to_two(word) - 1.0


def wait_and_choice(word: Value) -> tuple[Value, Value]:
    """Emit a uniform number in (0, 1] and one in [0, 1), from one random word read from either end.

    An event needs two, for its waiting time and its choice of reaction. Each has 52 random bits. The first k
    bytes of one are independent of the first 8 - k of the other, so the probability of any rectangle is right
    to about 2^-56.
    """
    return 2.0 - _one_to_two(word), uniform_of(word.kernel.intrinsic("bswap", word))


class Stream:
    """Emits the generator SplitMix64 (Steele, Lea and Flood 2014): word k is a hash of seed + k GAMMA.

    The counter is read from `state[0]` where the stream is made, and `save` writes it back.
    """

    def __init__(self, kernel: Kernel, state: Array) -> None:
        self.state = state
        self.counter = Variable(kernel.lane_numbers() * _signed(GAMMA) + state.item(0))

    def word(self) -> Value:
        """Emit the next 64 random bits for each lane."""
        bits = self.counter.value
        self.counter.value = bits + _signed(bits.kernel.width * GAMMA)
        bits = (bits ^ (bits >> 30)) * _signed(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * _signed(0x94D049BB133111EB)
        return bits ^ (bits >> 31)

    def uniform(self) -> Value:
        return uniform_of(self.word())

    def save(self) -> None:
        self.state[0] = self.counter.value.lane(0)


class FastStream:
    """Emits SFC64 (Doty-Humphrey), the generator of that name in NumPy, for the hottest loops.

    It needs no multiplication, which AVX2 lacks for 64 bits. `state` holds the four words of each of LANES
    generators, whatever the processor's width.
    """

    LANES = 8
    WORDS = 4 * LANES

    def __init__(self, kernel: Kernel, state: Array) -> None:
        self.kernel, self.state = kernel, state

    def seed(self, stream: Stream) -> None:
        """Emit code that fills the generators' states from a `Stream`."""
        with self.kernel.loop(0, self.kernel.integer(self.WORDS)) as i:
            self.state[i] = stream.word()

    def words(self, count: Value) -> Iterator[tuple[Value, Value]]:
        """Emit a loop that makes `count` random words, rounded up to a multiple of LANES.

        It yields each vector's position and words, and the caller's `for` body becomes the loop's body.
        """
        kernel, state, lanes = self.kernel, self.state, self.LANES
        parts = {
            first: [Variable(state[lanes * k + first]) for k in range(4)]
            for first in range(0, lanes, kernel.width)
        }
        with kernel.loop(0, count, lanes) as i:
            for first, (a, b, c, counter) in parts.items():
                word = a.value + b.value + counter.value
                a.value = b.value ^ (b.value >> 11)
                b.value = c.value + (c.value << 3)
                c.value = ((c.value << 24) | (c.value >> 40)) + word
                counter.value += 1
                yield i + first, word
        for first, variables in parts.items():
            for k, variable in enumerate(variables):
                state[lanes * k + first] = variable.value


def new_streams(count: int, rng: np.random.Generator) -> np.ndarray:
    """Return counters for `count` Streams. They divide one random sequence evenly, so no two overlap."""
    spacing = np.uint64(2**64 // (count + 1) * GAMMA % 2**64)
    return (rng.integers(2**64, dtype=np.uint64) + np.arange(count, dtype=np.uint64) * spacing).view(np.int64)


def _polynomial(x: Value, coefficients: Sequence[Any]) -> Value:
    """Emit a polynomial, constant term first, by Estrin's scheme, whose chains are shorter than Horner's."""
    pairs = [
        x.kernel.fma(x, high, low) for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    merged = [*pairs, *coefficients[2 * len(pairs) :]]
    return merged[0] if len(merged) == 1 else _polynomial(x * x, merged)


def log_of_normal(x: Value, sign: int = 1) -> Value:
    """Emit `sign` times the logarithm of a positive *normal* float: one that is finite and not subnormal.

    It saves the checks of `log`, and has nothing to do with the normal distribution.
    """
    # x = 2^e m with m in [sqrt(1/2), sqrt 2), and log m = 2 atanh(s) with s = (m - 1) / (m + 1).
    root_half = _bits(math.sqrt(0.5))
    moved = x.view(INTEGER) + (_bits(1.0) - root_half)
    exponent = ((moved >> 52) | _bits(2.0**52)).view(REAL) - (2.0**52 + 1023)
    mantissa = ((moved & (2**52 - 1)) + root_half).view(REAL)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = _polynomial(s * s, [sign * each for each in _ATANH])
    return x.kernel.fma(s, series, exponent * (sign * math.log(2)))


def log(x: Value) -> Value:
    """Emit the natural logarithm of any number, with NumPy's results for 0, negative numbers, inf and NaN."""
    kernel = x.kernel
    tiny = x < 2.0**-1000  # it may be subnormal, so it is scaled up first
    result = log_of_normal(kernel.where(tiny, x * 2.0**64, x))
    result = kernel.where(tiny, result - 64 * math.log(2), result)
    result = kernel.where(x < math.inf, result, x)
    return kernel.where(x > 0, result, kernel.where(x.equals(0), -math.inf, math.nan))


def log_ratio(top: Value, bottom: Value, excess: Value) -> Value:
    """Emit log(top / bottom) of positive numbers, to 13 digits even near 0. `excess` is top - bottom."""
    # The bits of a number are nearly its logarithm, so their difference gives the nearest power of two.
    power_of_two = (top.view(INTEGER) - bottom.view(INTEGER) + (_bits(1.0) + 2**51)) >> 52
    scaled = bottom * (power_of_two << 52).view(REAL)
    s = (excess + (bottom - scaled)) / (top + scaled)
    exponent = (power_of_two | _bits(2.0**52)).view(REAL) - (2.0**52 + 1023)
    return top.kernel.fma(s, _polynomial(s * s, _ATANH), exponent * math.log(2))


def _reduce_for_exp(x: Value) -> tuple[Value, Value]:
    """Write x = k log 2 + r with k whole. Return k, shifted to the bits of an exponent, and r."""
    kernel = x.kernel
    rounder = 1.5 * 2.0**52  # adding it rounds k into the lowest bits
    rounded = kernel.fma(x, 1 / math.log(2), rounder)
    k = rounded - rounder
    return rounded.view(INTEGER) << 52, kernel.fma(k, -_LN2_LOW, kernel.fma(k, -_LN2_HIGH, x))


def exp_in_range(x: Value) -> Value:
    """Emit exp(x) without any checks, for x from _MIN_EXPONENT to _MAX_EXPONENT."""
    power_of_two, rest = _reduce_for_exp(x)
    series = _polynomial(rest, [1 / math.factorial(n) for n in range(13)])
    return (series.view(INTEGER) + power_of_two).view(REAL)


def probability_of_any(hazard: Value) -> Value:
    """Emit 1 - exp(-hazard), the probability of at least one event, accurately however small it is."""
    power_of_two, rest = _reduce_for_exp(-hazard.kernel.minimum(hazard, _CERTAIN_HAZARD))
    scale = (power_of_two + _bits(1.0)).view(REAL)
    series = _polynomial(rest, [1 / math.factorial(n + 1) for n in range(12)])
    return hazard.kernel.fma(-scale, rest * series, 1.0 - scale)


def normal_of(word: Value) -> Value:
    """Emit a standard normal number from one random word, by the Box-Muller transform on half a circle."""
    uniform, turn = wait_and_choice(word)
    angle = (turn - 0.5) * math.pi
    sine = angle * _polynomial(angle * angle, [(-1) ** n / math.factorial(2 * n + 1) for n in range(10)])
    return word.kernel.intrinsic("sqrt", log_of_normal(uniform, sign=-2)) * sine


def exp(x: Value) -> Value:
    """Emit exp(x) of any number. The result is 0 where it would be subnormal."""
    kernel = x.kernel
    return kernel.where(
        x < _MAX_EXPONENT, kernel.where(x > _MIN_EXPONENT, exp_in_range(x), 0.0), x * math.inf
    )


def log_add(first: Value, second: Value) -> Value:
    """Emit log(exp(first) + exp(second)). Either may be -inf."""
    kernel = first.kernel
    larger = kernel.maximum(first, second)
    ratio = exp(kernel.minimum(first, second) - kernel.maximum(larger, LOWEST))
    return larger + log_of_normal(ratio + 1.0)


def _scaled_tail(z: Value) -> Value:
    """Emit P(Z > z) exp(z^2 / 2) for a standard normal Z and z >= 0."""
    t = 5.0 / (z + 5.0)
    return t * _polynomial(t * 2.0 - 1.0, _NORMAL_TAIL)


def normal_between(low: Value, high: Value, width: Value) -> Value:
    """Emit log P(low < Z < high) for a standard normal Z. `base/normal.py` has the same in NumPy."""
    kernel = low.kernel
    near, far = kernel.maximum(low, -high), kernel.maximum(high, -low)  # mirrored, to lie mostly above 0
    middle = (near + far) * 0.5
    is_narrow = (width < _MAX_NARROW_WIDTH) & (width * middle < _MAX_NARROW_FALL)
    # The probability is a factor times exp(-peak^2 / 2).
    peak = kernel.where(is_narrow, middle, kernel.maximum(near, 0.0))
    factor = Variable(width)
    with kernel.when(is_narrow.any()):
        factor.value = _narrow_factor(middle, width)
    with kernel.when((~is_narrow).any()):
        factor.value = kernel.where(is_narrow, factor.value, _wide_factor(near, far, width))
    return log(factor.value) - peak * peak * 0.5


def _narrow_factor(middle: Value, width: Value) -> Value:
    """Emit P(|Z - middle| < width / 2) exp(middle^2 / 2), by integrating the density's Taylor series.

    With h = width / 2, that is width / sqrt(2 pi) times the sum over even n of He_n(middle) h^n / (n + 1)!.
    The Hermite polynomials follow He_(n+2)(x) = (x^2 - 2 n - 1) He_n(x) - n (n - 1) He_(n-2)(x).
    """
    kernel = width.kernel
    h2 = width * width * 0.25
    h4, h2_x2 = h2 * h2, h2 * middle * middle
    before: Value | float = 1.0
    term = h2_x2 - h2
    total = kernel.fma(term, 1 / 6, before)
    for n in range(2, _HERMITE_DEGREE, 2):
        lower = h4 * before * (-n * (n - 1))
        before, term = term, kernel.fma(kernel.fma(h2, -2 * n - 1, h2_x2), term, lower)
        total = kernel.fma(term, 1 / math.factorial(n + 3), total)
    return total * width * (2 * math.pi) ** -0.5


def _wide_factor(near: Value, far: Value, width: Value) -> Value:
    """Emit P(near < Z < far) exp(max(near, 0)^2 / 2), as the difference of two tails."""
    kernel = near.kernel
    is_in_a_tail = near > 0
    beyond_near = _scaled_tail(kernel.intrinsic("fabs", near))
    factor = Variable(kernel.where(is_in_a_tail, beyond_near, 1.0 - beyond_near * exp(near * near * -0.5)))
    is_bounded = far < math.inf
    with kernel.when(is_bounded.any()):
        past_peak = kernel.where(is_in_a_tail, width, far)
        exponent = past_peak * (far + kernel.maximum(near, 0.0)) * -0.5
        beyond_far = _scaled_tail(far) * exp(kernel.minimum(exponent, 0.0))
        factor.value -= kernel.where(is_bounded, beyond_far, 0.0)
    return factor.value


def normal_tail_quantile(log_probability: Value) -> Value:
    """Emit the z at which a standard normal Z has log P(Z > z) = `log_probability`, by Newton's method.

    It solves for the smaller tail. That logarithm is concave, and P(Z > z) <= exp(-z^2 / 2) / 2 gives a start
    to the right of the root, from where the iterates fall to it.
    """
    kernel = log_probability.kernel
    is_upper = log_probability < -math.log(2)
    target = kernel.where(is_upper, log_probability, log(probability_of_any(-log_probability)))
    z = kernel.intrinsic("sqrt", kernel.maximum((target + math.log(2)) * -2.0, 0.0))
    for _ in range(_NEWTON_STEPS):
        scaled = _scaled_tail(z)
        z = z + (log(scaled) - z * z * 0.5 - target) * scaled * math.sqrt(2 * math.pi)
    z = kernel.where(target.equals(-math.inf), math.inf, z)
    return kernel.where(is_upper, z, -z)


def _stirling_tail(z: Value) -> Value:
    """Emit log Gamma(z) - (z - 1/2) log z + z by Stirling's series, for z from _STIRLING_FROM on."""
    inverse = 1.0 / z
    tail = _polynomial(inverse * inverse, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])
    return tail * inverse + math.log(2 * math.pi) / 2


def stirling_error(n: Value) -> Value:
    """Emit log(n!) - n log n + n - log(2 pi max(n, 1)) / 2 for a count n, to within 3e-10."""
    kernel = n.kernel
    inverse = 1.0 / n
    error = Variable(inverse * _polynomial(inverse * inverse, [1 / 12, -1 / 360, 1 / 1260]))
    with kernel.when((n < _STIRLING_FROM).any()):
        for count in range(_STIRLING_FROM):
            stirling = count * math.log(count or 1) - count + math.log(2 * math.pi * (count or 1)) / 2
            error.value = kernel.where(n.equals(count), math.lgamma(count + 1) - stirling, error.value)
    return error.value


def log_factorial(n: Value) -> Value:
    """Emit log Gamma(n + 1) for n above -1, by Stirling's series. A small n is first shifted up."""
    kernel = n.kernel
    x = n + 1.0
    small = x < _STIRLING_FROM
    rising = x  # becomes Gamma(x + _STIRLING_FROM) / Gamma(x)
    for k in range(1, _STIRLING_FROM):
        rising = rising * (x + k)
    z = kernel.where(small, x + _STIRLING_FROM, x)
    stirling = (z - 0.5) * log(z) - z + _stirling_tail(z)
    return stirling - log(kernel.where(small, rising, 1.0))


def factorial_rest(n: Value) -> Value:
    """Emit log(n!) - n log n + n, which stays small however large n is."""
    kernel = n.kernel
    log_n = log(n)
    rest = Variable(log_n * 0.5 + _stirling_tail(n))
    small = n < _STIRLING_FROM
    with kernel.when(small.any()):
        directly = log_factorial(n) - n * log_n + n
        rest.value = kernel.where(small, kernel.where(n > 0, directly, 0.0), rest.value)
    return rest.value


def deviance(x: Value, excess: Value, log_ratio: Value) -> Value:
    """Emit x log(x / m) - (x - m), from the `excess` x - m and log(x / m).

    Near m the two terms cancel, so there it is a series: log(x / m) = 2 atanh(s), s = (x - m) / (x + m).
    """
    kernel = x.kernel
    s = excess / (x + (x - excess))
    near = s * (excess + x * (s * s) * _polynomial(s * s, _ATANH[1:]))
    far = kernel.where(x > 0, x * log_ratio, 0.0) - excess
    return kernel.where(s * s < _ATANH_RANGE, near, far)


def whole_power(base: Value, exponent: int) -> Value:
    """Emit a constant whole power by repeated squaring, which is exact for counts."""
    if exponent < 0:
        return 1.0 / whole_power(base, -exponent)
    if exponent == 0:
        return base.kernel.constant(1.0) if base.width else base.kernel.scalar(1.0)
    if exponent == 1:
        return base
    half = whole_power(base * base, exponent // 2)
    return half * base if exponent % 2 else half


def power(base: Value, exponent: Value) -> Value:
    """Emit any power, as exp(exponent log |base|). A negative base gives NaN unless the exponent is whole."""
    kernel = base.kernel
    magnitude = kernel.intrinsic("fabs", base)
    general = exp(exponent * log(magnitude))
    whole = kernel.intrinsic("floor", exponent).equals(exponent)
    odd = kernel.intrinsic("floor", exponent * 0.5).differs(exponent * 0.5)
    # A whole power of a whole number is whole: take the rounding error out.
    exact = whole & (exponent > 0) & kernel.intrinsic("floor", base).equals(base)
    general = kernel.where(exact, kernel.intrinsic("rint", general), general)
    general = kernel.where(
        base < 0, kernel.where(whole, kernel.where(odd, -general, general), math.nan), general
    )
    return kernel.where(exponent.equals(0) | base.equals(1), 1.0, general)


def shared_power(base: Value, exponent: Value) -> Value:
    """Emit `power` for one scalar exponent. Hill coefficients are mostly 1 to 4, so those get a shortcut."""
    kernel = base.kernel
    result = Variable(base)
    with kernel.when(exponent.differs(1)):
        square = base * base
        result.value = kernel.where(
            exponent.equals(2), square, square * kernel.where(exponent < 4, base, square)
        )
        with kernel.when(exponent.differs(2) & exponent.differs(3) & exponent.differs(4)):
            result.value = power(base, kernel.splat(exponent))
    return result.value
