"""The compiled kernel gives what its twins in Python give. `.ci/kernel` repeats these tests."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import judder
from judder import kernel
from judder.edge.averages import AverageBank
from judder.edge.bundle.manifest import Averages
from judder.edge.dsp.features import Features, feature_names
from judder.firmware_bridge.health.scaling import Scaling
from judder.firmware_bridge.protocols import cobs, frames, lines
from tests.support.kernel import exactly, need_kernel, on_both
from tests.support.needs import ROOT
from tests.support.sources import feed_in_pieces, flatten_decoded, source

SEEDS = st.integers(0, 1 << 32).map(np.random.default_rng)
RELEASED = sorted((ROOT / "tests" / "compatibility" / "fixtures").glob("bundle-*/vibration.judder"))


@pytest.fixture(autouse=True, scope="module")
def _is_built():
    need_kernel()


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def damaged(random, data):
    """Change, add or drop a few bytes."""
    data = bytearray(data)
    for _ in range(random.integers(3)):
        at = random.integers(len(data) + 1)
        data[at : at + random.integers(2)] = pick(random, b"", b"\0", b"\xff", random.bytes(1))
    return bytes(data)


@given(SEEDS)
def test_cobs(random):
    runs = random.choice([0, 1, 2, 253, 254, 255, 508, 509], random.integers(6))
    data = b"\0".join(b"\7" * run for run in runs)
    record = cobs.encode_in_python(data)
    assert kernel.native.decode_cobs(record) == data
    for bad in (damaged(random, record), random.bytes(random.integers(9))):
        assert kernel.native.decode_cobs(bad) == cobs.decode_in_python(bad)


@given(SEEDS)
def test_frames_with_losses_repeats_restarts_and_damage(random):
    channels, kind = int(random.integers(1, 5)), pick(random, *frames.TYPES.values())
    index, boot, data = pick(random, 0, 2**32 - 300), 1, b""
    for _ in range(16):
        rows, largest = pick(random, 0, 1, 7, 100, 100, 100), pick(random, 2, 30_000)
        samples = random.integers(0, largest, (rows, channels)).astype(kind)
        flags, stream, jump, restart = random.choice([0, 1, 2], 4, p=[0.9, 0.05, 0.05]).tolist()
        index, boot = index + (0, 50, -rows)[jump], boot + restart
        frame = frames.encode(samples, index, stream, boot, flags)
        index += rows * (not stream)
        record = frames.encode_for_serial(
            damaged(random, frame) if random.random() < 0.1 else frame
        )
        data += damaged(random, record) if random.random() < 0.1 else record
    cuts = random.integers(0, len(data), random.integers(4)).tolist()

    def decode():
        return exactly(feed_in_pieces(frames.FrameDecoder(channels, 0), data, cuts))

    compiled, reference = on_both(decode)
    assert compiled == reference and reference


def test_the_kernel_takes_every_frame_that_follows_on_and_no_other():
    samples = np.arange(-900, 900, dtype=np.int16).reshape(-1, 3)
    sent = [frames.encode(samples[at : at + 100], 2**32 - 200 + at) for at in range(0, 600, 100)]
    data = b"\0".join(map(frames.encode_for_serial, sent))
    header = sent[0][: frames.HEADER.size]

    def following(data, most_rows=100):
        compiled, reference = on_both(
            lambda: frames.following_frames(data, 0, header, 6, most_rows)
        )
        assert compiled == reference
        return compiled

    assert following(data) == (samples.tobytes(), len(data))
    assert following(data[:-1])[0] == samples[:500].tobytes()
    assert following(data, most_rows=99) == (b"", 0)
    for at in range(len(sent[0])):
        flipped = sent[0][:at] + bytes([sent[0][at] ^ 16]) + sent[0][at + 1 :]
        assert following(frames.encode_for_serial(flipped)) == (b"", 0)


def random_lines(random, width, count):
    def number():
        whole, decimals = ("".join(random.choice(list("0123456789"), n)) for n in sizes())
        return pick(random, "", "", "-", "+") + pick(
            random, whole, f"{whole}.{decimals}", f".{decimals}", f"{whole}."
        )

    def sizes():
        return random.integers(1, pick(random, 4, 9, 25), 2)

    separator, end = pick(random, ",", ", ", "\t", " ", " ,\t"), pick(random, "", ",", " ")
    return "".join(
        f"{separator.join(number() for _ in range(width))}{end}\n\n" for _ in range(count)
    ).encode()


@given(SEEDS)
def test_lines_give_the_same_bits_and_the_same_refusals(random):
    width = random.integers(1, 5)
    text = random_lines(random, width, 8)
    wanted = np.array([float(word) for word in text.replace(b",", b" ").split()])
    assert lines.read_table(text, width).tobytes() == wanted.tobytes()
    for _ in range(20):
        at, odd = random.integers(len(text)), pick(random, *b"+-., \t\r\n0e\0:")
        changed = text[:at] + bytes([odd]) + text[at + random.integers(2) :] + b"\n"
        compiled, reference = on_both(lambda text=changed: lines.read_table(text, width))
        assert compiled.tobytes() == reference.tobytes(), changed


@pytest.mark.parametrize("extra", [0, 1])
def test_a_line_at_the_limit_of_length(extra):
    text = b"1 2\n3" + b" " * (lines.MAX_LINE_BYTES - 2 + extra) + b"4\n"
    for table in on_both(lambda: lines.read_table(text, 2)):
        assert table.tolist() == ([] if extra else [1, 2, 3, 4])


def test_one_bad_line_among_many_costs_only_itself():
    rows = [[n, -n] for n in range(4000)]
    text = "".join("1,x\r\n" * (a == 2500) + f"{a},{b}\r\n" for a, b in rows).encode()
    for events in on_both(lambda: flatten_decoded(lines.LineDecoder("ab").feed(text))):
        assert events == [*rows[:2500], ("lost", 1), *rows[2500:]]


@given(SEEDS)
def test_scaling_gives_the_same_bits(random):
    channels = random.integers(1, 6)
    scale, offset = (
        pick(random, neutral, random.normal(), random.normal(size=channels).tolist())
        for neutral in (1, 0)
    )
    names = [f"c{n}" for n in range(channels)]
    scaling = Scaling(source(type="serial", port="p", channels=names, scale=scale, offset=offset))
    raw = random.integers(-32768, 32768, (random.integers(100), channels)).astype(np.int16)
    compiled, reference = on_both(lambda: scaling.scale(raw))
    assert compiled.dtype == reference.dtype and np.array_equal(compiled, reference)


SHAPES = {
    "noise": lambda random, size: random.normal(size=size),
    "gravity": lambda random, size: random.normal(1000, size=size),
    "knocks": lambda random, size: random.standard_cauchy(size),
    "tone": lambda random, size: np.sin(random.uniform(0, 3) * np.arange(size[1]) + [[0], [1]]),
    "stuck": lambda random, size: np.full(size, random.normal()),
    "silent": lambda random, size: np.zeros(size),
    "not a number": lambda random, size: random.choice([1, 2, np.nan], size, p=[0.5, 0.499, 0.001]),
    "infinite": lambda random, size: random.choice([1, 2, np.inf], size, p=[0.5, 0.499, 0.001]),
}


@given(
    SEEDS,
    st.sampled_from(list(SHAPES)),
    st.integers(8, 300) | st.sampled_from([1000, 2048, 2051]),
    st.sampled_from([1e-9, 1e-3, 1, 1e9]),
)
@example(np.random.default_rng(0), "stuck", 7000, 1)  # past 8,192, NumPy's own versions differ
@example(np.random.default_rng(0), "gravity", 20_000, 1)
def test_features_agree_within_the_error_of_float32(random, shape, window, unit):
    stream = (unit * SHAPES[shape](random, (2, 2 * window + 3))).astype(np.float32)
    # As with a clock that is off, the windows may be longer or shorter than those of training.
    length = pick(random, window, window, round(window * 0.9), round(window * 1.1))
    windows = np.lib.stride_tricks.sliding_window_view(stream, length, axis=1)
    windows = windows.transpose(1, 0, 2)[1 :: window // 2][:2]
    kinds = [kind for kind in feature_names(window) if random.random() < 0.8]
    features = Features([f"{c}.{k}" for k in kinds for c in "ab"], "ab", window, length != window)
    compiled, reference = on_both(lambda: features(windows).reshape(2, len(kinds), 2))
    assert np.array_equal(np.isfinite(compiled), np.isfinite(reference))
    for at, kind in enumerate(kinds):
        near_zero = kind.startswith("band") or kind in ("kurtosis", "skewness")
        ours, theirs = (np.where(np.isfinite(f), f, 0)[:, at] for f in (compiled, reference))
        np.testing.assert_allclose(ours, theirs, 2e-5, 1e-4 * near_zero, err_msg=kind)


@given(SEEDS, st.sampled_from([0.65, 1, 1.7]))
def test_averages_agree_through_steps_ramps_and_gross_faults(random, limit):
    count, columns = random.integers(4, 7), random.integers(1, 4)
    half_lives = (1.5 * random.uniform(1.5, 2.5) ** np.arange(count)).tolist()
    rise, fall = np.sort(random.uniform(1, 4, (2, count + 1, columns)), axis=1)[:, ::-1].tolist()
    following, wander = random.uniform(10, 120, count), random.uniform(0, 2, columns)
    averages = Averages(half_lives, following.tolist(), rise, fall, wander.tolist())
    levels = random.choice([0, 0, 0, 1, -2, 3, -5, 40, -1e4], (12, columns)).repeat(40, axis=0)
    drift = np.linspace(0, random.normal(0, 3, columns), len(levels))
    residuals = (levels + drift + random.normal(size=levels.shape)).astype(np.float32)
    parts = np.split(residuals, np.unique(random.integers(1, len(residuals), 6)))

    def follow():
        bank = AverageBank(averages)
        return np.concatenate([*(bank.track(part, limit) for part in parts), bank.state])

    np.testing.assert_allclose(*on_both(follow), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.parent.name)
def test_stored_bundles_pass_their_self_tests_and_raise_the_same_alarms(path):
    recorded = np.genfromtxt(path.with_name("vibration.input.csv"), delimiter=",", names=True)
    random, bundle = np.random.default_rng(0), judder.load(path)
    gains = np.repeat(random.choice([1, 1, 1.2, 1.5, 3], 12), len(recorded) // 2)
    columns = {name: np.resize(recorded[name], len(gains)) for name in bundle.columns}
    columns["az"] = columns["az"] * gains
    compiled, reference = on_both(lambda: judder.Monitor(bundle).push(columns))
    assert {"raised", "cleared"} <= {result.event for result in reference}
    for ours, theirs in zip(compiled, reference, strict=True):
        assert (ours.state, ours.alarm, ours.event) == (theirs.state, theirs.alarm, theirs.event)
        assert (ours.score or 0) == pytest.approx(theirs.score or 0, rel=1e-3)


def floats(*shape):
    return np.zeros(shape, np.float32)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        ("following_frames", (b"abc", 4, bytes(12), 2, 1)),
        ("following_frames", (b"abc", 0, bytes(11), 2, 1)),
        ("following_frames", (b"abc", 0, bytes(12), 0, 1)),
        ("read_table", (b"1 2", 2, 100)),
        ("scale_counts", (np.zeros(6, np.int16), np.ones(3), np.ones(3), floats(5))),
        ("scale_counts", (np.zeros(6, np.int16), np.ones(3), np.ones(2), floats(6))),
        ("describe", (floats(1, 1, 8), False, floats(8), floats(11), floats(7))),
        ("describe", (floats(1, 1, 8), False, floats(9), floats(11), floats(9))),
        ("describe", (floats(1, 1, 8), False, floats(8), floats(10), floats(8))),
        ("describe", (floats(1, 1, 16)[..., ::2], False, floats(8), floats(11), floats(8))),
        ("band_levels", (floats(8), np.int64([0, 8, 8]), floats(2))),
        ("band_levels", (floats(8), np.int64([0, 4, 8]), floats(4))),
        ("track", ((4, 8, 8, np.ones(18)), np.ones(2), 1, np.ones(15), np.ones(2))),
        ("track", ((4, 8, 8, np.ones(19)), np.ones(2), 1, np.ones(15), np.ones(1))),
        ("track", ((4, 0, 8, np.ones(19)), np.ones(2), 1, np.ones(15), np.ones(2))),
        ("track", ((4, 8, 8, np.ones(19)), np.ones(2), 1, -np.ones(15), np.ones(2))),
        ("track", ((16, 8, 8, np.ones(67)), np.ones(2), 1, np.ones(51), np.ones(2))),
    ],
)
def test_arrays_that_do_not_fit_are_refused(function, arguments):
    with pytest.raises(ValueError, match="do not fit"):
        getattr(kernel.native, function)(*arguments)
