"""Match the brackets in a program's text, whatever its language."""

from collections.abc import Iterator


def outermost(text: str, start: int) -> Iterator[int]:
    """The positions from `start` that no later bracket encloses, to the one that closes them."""
    depth, quoted = 0, False
    for position in range(start, len(text)):
        quoted ^= text[position] == '"'
        if not quoted:
            depth += text[position] in "([{"
            if depth == 0:
                yield position
            depth -= text[position] in ")]}"
            if depth < 0:
                return


def closing(text: str, opening: int) -> int:
    """The position just past the bracket that matches the one at `opening`."""
    for position in outermost(text, opening + 1):
        if text[position] == {"(": ")", "[": "]", "{": "}", "<": ">"}[text[opening]]:
            return position + 1
    return len(text)
