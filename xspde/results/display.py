"""A fit as text and as HTML."""

from dataclasses import dataclass
from html import escape

import numpy as np


@dataclass(frozen=True)
class Report:
    """What a fit shows of itself. A row is a name, a value, its sd, its interval and its unit."""

    title: str
    facts: list[str]
    rows: list[tuple[str, str, str, str, str]]
    notes: list[str]

    def text(self) -> str:
        table = [("", "estimate", "", "95% interval", ""), *self.rows]
        widths = [max(len(row[k]) for row in table) for k in range(5)]
        lines = [
            "  ".join(
                cell.rjust(width) if k == 1 else cell.ljust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in table
        ]
        return "\n".join([self.title, *self.facts, "", *lines, *(f"Note: {n}" for n in self.notes)])

    def html(self) -> str:
        def cells(tag: str, row: tuple[str, ...]) -> str:
            style = "padding:1px 10px;line-height:1.5;white-space:nowrap;text-align:"
            return "".join(
                f'<{tag} style="{style}{"right" if k == 1 else "left"}">{text(cell)}</{tag}>'
                for k, cell in enumerate(row)
            )

        head = cells("th", ("", "estimate", "sd", "95% interval", "unit"))
        body = "".join(f"<tr>{cells('td', row)}</tr>" for row in self.rows)
        facts = "".join(f"<div>{text(fact)}</div>" for fact in self.facts)
        notes = "".join(f"<div><strong>Note:</strong> {text(note)}</div>" for note in self.notes)
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="line-height:1.5">'
            f"<strong>{text(self.title)}</strong>{facts}"
            f'<table style="margin:6px 0"><thead><tr>{head}</tr></thead>'
            f"<tbody>{body}</tbody></table>{notes}</div>"
        )


def text(value: str) -> str:
    """Escaped for HTML, with dollar signs kept apart so that they never open a formula."""
    return escape(value).replace("$", "<span>$</span>")


def row(name: str, values: list[float], unit: str) -> tuple[str, str, str, str, str]:
    """Round to the digits that the sd supports."""
    estimate, sd, lower, upper = values
    if not sd:
        return name, f"{estimate:.4g}", "fixed", "", unit

    def number(value: float) -> str:
        ratio = abs(value) / sd if value and np.isfinite(value / sd) else 1
        digits = int(np.clip(np.floor(np.log10(ratio)) + 2, 3, 10))
        return f"{float(f'{value:.{digits}g}'):.10g}" if abs(value) < 1e9 else f"{value:.2g}"

    return (
        name,
        number(estimate),
        f"± {float(f'{sd:.2g}'):g}",
        f"{number(lower)} to {number(upper)}",
        unit,
    )
