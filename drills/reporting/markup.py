"""Builds HTML and SVG as trees of elements, so that no text can be taken for markup."""

from __future__ import annotations

from xml.etree.ElementTree import Element

from distcache.core.text import printable


def tag(name: str, *children: Element | str | None, **attributes: str | float) -> Element:
    """Return an element, without the children that are None.

    In the name of an attribute, `_` stands for `-`, and is dropped at the end, as in `class_`.
    """
    element = Element(name)
    for key, value in attributes.items():
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        element.set(key.rstrip("_").replace("_", "-"), printable(text))
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + printable(child, "\n\t")
        elif child:
            element.text = (element.text or "") + printable(child, "\n\t")
    return element
