"""Colours and labels that all plots share."""

from collections.abc import Iterable

from matplotlib import font_manager

# Okabe and Ito's colours, which colour-blind readers can tell apart. Their yellow is too pale.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION = PALETTE[:2]
GREY = "#666666"
NO_DATA = "#bdbdbd"
TRACKS = "#ffffff"

WIDTH = 10.0  # inches
SMALL = 8  # points

_LONGEST = {"animal": 24, "term": 36}


def short_names(names: Iterable[str], kind: str) -> dict[str, str]:
    """Give each name as it is, or a number if it is too long or the font lacks its letters."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    letters = font.get_charmap()
    return {
        name: name
        if len(name) <= _LONGEST[kind] and all(ord(letter) in letters for letter in name)
        else f"[{kind} {number}]"
        for number, name in enumerate(dict.fromkeys(names), start=1)
    }


def plot_labels(names: Iterable[str], kind: str) -> dict[str, str]:
    """`short_names`, kept from Matplotlib's reading of ``$`` as mathematics."""
    return {name: text.replace("$", r"\$") for name, text in short_names(names, kind).items()}
