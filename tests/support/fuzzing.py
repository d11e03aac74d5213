"""Seeded mutations. FUZZ_SCALE multiplies the number of cases, and FUZZ_SEED picks others."""

import os
import random
import re
import signal
from contextlib import contextmanager

SCALE = float(os.environ.get("FUZZ_SCALE", "1"))
SEED = int(os.environ.get("FUZZ_SEED", "0"))

_EDGES = [
    0,
    1,
    2,
    15,
    16,
    17,
    64,
    127,
    128,
    129,
    255,
    256,
    1023,
    1024,
    1025,
    8916,
    2**15,
    2**20,
    2**31,
    -1,
    -2,
]
_TOKEN = re.compile(r"\w+|\s+|.", re.DOTALL)


def cases(count):
    """Yield a random generator for each case, so that a case does not depend on those before it."""
    return (random.Random(f"{SEED}/{number}") for number in range(int(count * SCALE)))


def mutate(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 1, 2, 3, 8))):
        # Favour the start of the data, where the headers are.
        at = rng.randrange(min(len(data), rng.choice((64, 128, 1 << 20))) + 1)
        span = rng.choice((1, 1, 2, 2, 4, 8))
        match rng.randrange(9):
            case 0 | 1 if at < len(data):
                data[at] ^= 1 << rng.randrange(8)
            case 2 | 3:
                data[at : at + span] = (rng.choice(_EDGES) % 256**span).to_bytes(span, "big")
            case 4:
                data[at : at + span] = rng.randbytes(span)
            case 5:
                del data[at:]
            case 6:
                del data[at : at + span]
            case 7:
                data[at:at] = data[rng.randrange(at + 1) :][: rng.randrange(64)]
            case _:
                data += rng.randbytes(rng.choice((1, 16, 200, rng.randrange(11_000))))
    return bytes(data)


def mutate_text(rng, text, words):
    """Mutate a few tokens, mostly into others of their kind so that the text still parses.

    `words` are awkward tokens to put in.
    """
    tokens = _TOKEN.findall(text)
    for _ in range(rng.choice((1, 1, 1, 2, 4))):
        at = rng.choice([at for at, token in enumerate(tokens) if token.strip()] or [0])
        old = "".join(tokens[at : at + 1])
        match rng.randrange(10):
            case 0 | 1 | 2 | 3:
                tokens[at : at + 1] = [
                    rng.choice([t for t in [*tokens, *words, old] if _kind(t) == _kind(old)])
                ]
            case 4 | 5:
                tokens[at : at + 1] = [rng.choice(words)]
            case 6:
                tokens.insert(at, rng.choice(words))
            case 7:
                del tokens[at : at + rng.choice((1, 1, 2, 5, 40))]
            case _:
                lines = "".join(tokens).split("\n")
                line = rng.randrange(len(lines))
                moved = lines.pop(line) if rng.randrange(2) else lines[line]
                lines.insert(rng.randrange(len(lines) + 1), rng.choice((moved, "")))
                tokens = _TOKEN.findall("\n".join(lines))
    return "".join(tokens)


def _kind(token):
    return token[:1].isdigit(), token[:1].isalpha(), token.isspace()


@contextmanager
def blaming(case, seconds=10):
    """Name the case in any failure, and fail it once it has used `seconds` of processor time."""

    def hang(*_):
        raise AssertionError("it hangs")

    before = signal.signal(signal.SIGVTALRM, hang)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{error!r} on {case!r}") from error
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
