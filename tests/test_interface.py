"""A call that a release took is still taken, with each argument in its place."""

from pathlib import Path

from tests.stored.interface import arguments_of


def accepts(now, then):
    """A required argument may have gained a default."""
    return now in (then, then + "=")


def test_released_arguments_keep_their_names_and_order():
    released = sorted(Path(__file__).parent.glob("stored/interface_*.txt"))
    lines = [line.split() for file in released for line in file.read_text().splitlines()]
    broken = []
    for name, *arguments in lines:
        by_position, by_keyword = arguments_of(name)
        star = arguments.index("*")
        in_order = len(by_position) >= star and all(map(accepts, by_position, arguments[:star]))
        others = by_position[star:] + by_keyword
        kept = all(any(accepts(now, then) for now in others) for then in arguments[star + 1 :])
        no_new_duty = all(each.endswith("=") or each in arguments for each in others)
        broken += [name] * (not (in_order and kept and no_new_duty))
    assert len(lines) > 100 and not broken
