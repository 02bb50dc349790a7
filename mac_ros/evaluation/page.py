"""The parts of a self-contained HTML page. Each escapes its text and returns markup."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; margin-bottom: .3rem }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d5dae0 }
img { display: block; max-width: 100%; margin: .6rem 0 }
summary { cursor: pointer; font-weight: 600; margin: .5rem 0 }
.warning { background: #fff4e0; border-left: 4px solid #e69f00; padding: .4rem .8rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
th { border-bottom: 2px solid #1c2430 }
tbody tr:nth-child(even) { background: #f3f5f7 }
"""


def document(title: str, parts: Iterable[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{_text(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<h1>{_text(title)}</h1>\n{''.join(parts)}</body>\n</html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{_text(text)}</h2>\n"


def paragraph(text: str) -> str:
    return f"<p>{_text(text)}</p>\n"


def command(text: str) -> str:
    return f'<pre class="scroll">{_text(text)}</pre>\n'


def warning(text: str) -> str:
    return f'<p class="warning">{_text(text)}</p>\n'


def picture(png: bytes, description: str) -> str:
    data = b64encode(png).decode()
    return f'<img alt="{_text(description)}" src="data:image/png;base64,{data}">\n'


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(line("td", row) for row in rows)
    head = f"<thead>{line('th', headings)}</thead>"
    return f'<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>\n'


def foldable(summary: str, markup: str, unfolded: bool = False) -> str:
    return f"<details{' open' * unfolded}><summary>{_text(summary)}</summary>{markup}</details>\n"


def _text(value: object) -> str:
    return escape(str(value).encode(errors="replace").decode())  # a file name need not be UTF-8
