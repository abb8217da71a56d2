"""A view: what is said of a result, as typed blocks, and its forms as text, HTML, JSON, Markdown and Word.

The words are chosen once, by whoever makes the view. A renderer only lays them out, and every text stays text.
"""

import io
import re
import shlex
import shutil
import textwrap
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from markupsafe import Markup, escape
from rich.cells import cell_len

from simsize.command_lines import Command, Span, sentences_of, spans_of
from simsize.question.values import digest
from simsize.views.text import Json, cell_text, one_line, printable

if TYPE_CHECKING:
    from docx.document import Document

_PAGE_WIDTH = 6.0  # inches between the margins
_CHARACTERS_ACROSS = 120  # of a table; a wider one is cut into parts
# What Markdown, HTML or pandoc would read as markup, anywhere or at the start of a line.
_MARKUP = re.compile(r"[\\`*{}\[\]<#|$~^&@]|(?<![^\W_])_|_(?![^\W_])|^[-+=>:]|(?<=^\d)[.)](?= )")
Role = Literal["fact", "assumption", "note", "detail", "message", "prose", "prompt"]
_LONGEST_LINE = 110
_NOTEBOOK_STYLE = ".simsize .alert {border-left: 4px solid #c77700; padding-left: 0.6em}"


@dataclass(frozen=True)
class Heading:
    """`subject` names the study and its revision. `sound` marks an answer that is solved, and not in doubt."""

    text: str
    subject: str = ""
    level: int = 1
    sound: bool = False


@dataclass(frozen=True)
class Alert:
    """A caution."""

    code: str
    spans: tuple[Span, ...]


@dataclass(frozen=True)
class Paragraph:
    """A `fact` belongs to the heading above it. In a terminal, paragraphs of one role have no gap between them.

    A `prompt` asks the author of a protocol for what only they know.
    """

    spans: tuple[Span, ...]
    role: Role


@dataclass(frozen=True)
class Listing:
    """Lines that must stay as they are, such as a trace."""

    text: str


class Aligned(str):
    """An entry whose spaces keep a column's decimal points in line."""


@dataclass(frozen=True)
class Table:
    """`numeric` says which columns hold numbers. With `keys`, a table that is too wide for a terminal is cut
    into parts, and each repeats that many columns from the left.
    """

    name: str
    columns: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    numeric: tuple[bool, ...]
    keys: int = 0
    caption: str = ""

    @classmethod
    def of(cls, rows: Sequence[Json], name: str, keys: int = 0) -> "Table":
        """From flat rows, which all have the columns of the first."""
        columns = tuple(rows[0]) if rows else ()
        texts = tuple(tuple(_entry(row[column]) for column in columns) for row in rows)
        numeric = tuple(all(_is_number(row[column]) for row in rows) for column in columns)
        return cls(name, columns, texts, numeric, keys)


@dataclass(frozen=True)
class Picture:
    """A figure in a document. Other renderers show only its caption."""

    name: str
    caption: str
    png: Callable[[], bytes]


Block = Heading | Alert | Paragraph | Listing | Table | Picture
View = list[Block]


def _entry(value: Any) -> str:
    return value if isinstance(value, Aligned) else one_line(cell_text(value))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | None) and not isinstance(value, bool)


def note(sentences: str, role: Role = "note") -> Paragraph:
    """Sentences of simsize's own, with commands in backquotes."""
    return Paragraph(tuple(spans_of(sentences)), role)


def fact(text: str, role: Role = "fact") -> Paragraph:
    """It may hold a user's words, so backquotes mean nothing in it."""
    return Paragraph((text,), role)


def alerts(cautions: Iterable[Json]) -> list[Alert]:
    return [Alert(caution["code"], tuple(spans_of(caution["text"]))) for caution in cautions]


def filled(view: Iterable[Block]) -> list[Block]:
    """Without empty tables and paragraphs."""
    blocks = [block for block in view if not isinstance(block, Table) or block.rows]
    return [block for block in blocks if not isinstance(block, Paragraph) or any(block.spans)]


def terminal_width() -> int:
    return max(40, shutil.get_terminal_size((_LONGEST_LINE, 24)).columns)


def as_text(view: Iterable[Block], width: int | None = None) -> str:
    """For a terminal, by default as wide as this one. No command is broken over lines, and no value is cut."""
    width = width or terminal_width()
    pieces, previous = [], None
    for block in filled(view):
        if previous is not None:
            pieces.append("\n" if _follows_closely(previous, block) else "\n\n")
        pieces.append(_block_text(block, width))
        previous = block
    return printable("".join(pieces))


def _follows_closely(previous: Block, block: Block) -> bool:
    if isinstance(block, Paragraph) and isinstance(previous, Paragraph):
        return block.role == previous.role
    if isinstance(block, Paragraph):
        return block.role == "fact" and isinstance(previous, Heading)
    return isinstance(block, Alert) and isinstance(previous, Alert)


def _block_text(block: Block, width: int) -> str:
    match block:
        case Heading():
            return f"{block.subject}: {block.text}" if block.subject else block.text
        case Alert():
            return wrapped((f"Caution ({block.code}): ", *block.spans), width)
        case Paragraph():
            return wrapped(block.spans, width, "  " if block.role in ("fact", "detail") else "")
        case Listing(text) | Picture(caption=text):
            return text
        case Table():
            texts = [_table_text(block, part) for part in parts(block, width)]
            return "\n\n".join(filter(None, [block.caption, *texts]))


def wrapped(spans: Iterable[Span], width: int, indent: str = "") -> str:
    """A command stays on one line, so that it can be copied."""
    glued = "".join(
        printable(span) if isinstance(span, str) else printable(f"`{span.line}`").replace(" ", "\0")
        for span in spans
    )
    wrapper = textwrap.TextWrapper(
        min(width, _LONGEST_LINE), indent, indent, break_on_hyphens=False, break_long_words=False
    )
    return wrapper.fill(glued).replace("\0", " ")


def _column(table: Table, position: int) -> list[str]:
    return [printable(table.columns[position]), *(printable(row[position]) for row in table.rows)]


def parts(table: Table, width: int) -> Iterator[list[int]]:
    """The positions of the columns in each part."""
    widths = [2 + max(map(cell_len, _column(table, position))) for position in range(len(table.columns))]
    part = list(range(table.keys))
    for position in range(table.keys, len(widths)):
        too_wide = sum(widths[column] for column in (*part, position)) > width + 2
        if table.keys and len(part) > table.keys and too_wide:
            yield part
            part = list(range(table.keys))
        part.append(position)
    yield part


def _table_text(table: Table, positions: Sequence[int]) -> str:
    columns = []
    for position in positions:
        texts = _column(table, position)
        width = max(map(cell_len, texts))
        justify = str.rjust if table.numeric[position] else str.ljust
        heading, *cells = (justify(text, width + len(text) - cell_len(text)) for text in texts)
        columns.append([heading, "-" * width, *cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def as_html(view: Iterable[Block], below: int = 1) -> Markup:
    """For a page that has theme.css, below a heading of this level. Every text is escaped."""
    return Markup(printable("\n".join(_block_html(block, below) for block in filled(view))))


def as_notebook(view: Iterable[Block]) -> str:
    """HTML with a style of its own, and headings that do not outrank the notebook's."""
    return f'<div class="simsize"><style>{_NOTEBOOK_STYLE}</style>{as_html(view, below=3)}</div>'


def _block_html(block: Block, below: int) -> Markup:
    match block:
        case Heading():
            subject = block.subject and Markup('<span class="subject">{}:</span> ').format(block.subject)
            return Markup("<h{0}>{1}{2}</h{0}>").format(block.level + below, subject, block.text)
        case Alert():
            shape = Markup('<p class="alert" role="note"><b>Caution ({}):</b> {}</p>')
            return shape.format(block.code, spans_html(block.spans))
        case Paragraph():
            style = "quiet" if block.role in ("assumption", "detail") else block.role
            return Markup('<p class="{}">{}</p>').format(style, spans_html(block.spans))
        case Listing(text) | Picture(caption=text):
            return Markup("<pre>{}</pre>").format(text)
        case Table():
            caption = Markup("<h3>{}</h3>").format(block.caption) if block.caption else Markup()
            return caption + _table_html(block)


def spans_html(spans: Iterable[Span]) -> Markup:
    code = Markup("<code>{}</code>")
    return Markup().join(escape(span) if isinstance(span, str) else code.format(span.line) for span in spans)


def _table_html(table: Table) -> Markup:
    def row(shape: str, texts: Iterable[str]) -> Markup:
        return Markup("<tr>{}</tr>").format(Markup().join(Markup(shape).format(text) for text in texts))

    body = Markup("\n").join(row("<td>{}</td>", texts) for texts in table.rows)
    return Markup(
        '<div class="scroll" tabindex="0" role="region" aria-label="{}">'
        '<table class="plain"><thead>{}</thead><tbody>{}</tbody></table></div>'
    ).format(table.name, row('<th scope="col">{}</th>', table.columns), body)


def as_json(view: Iterable[Block]) -> list[dict[str, Any]]:
    """For another program to lay out. Each block has its `type` and its fields, and a command is data."""
    blocks = []
    for block in filled(view):
        fields = {"type": type(block).__name__.lower(), **vars(block)}
        if isinstance(block, Alert | Paragraph):
            fields |= {"text": sentences_of(block.spans), "spans": list(map(_span_json, block.spans))}
        if isinstance(block, Table):
            fields |= {"columns": list(block.columns), "numeric": list(block.numeric)}
            fields["rows"] = [[text.strip() for text in row] for row in block.rows]
        blocks.append(fields)
    return blocks


def _span_json(span: Span) -> dict[str, Any]:
    if isinstance(span, str):
        return {"type": "text", "text": span}
    if not isinstance(span, Command):
        return {"type": "code", "text": span.line}
    study = " ".join(shlex.split(span.study)) or None
    arguments = shlex.split(span.options)
    return {"type": "command", "text": span.line, "verb": span.verb, "study": study, "arguments": arguments}


# Documents. Tables and figures are numbered. Each file holds a hash of its own words, which tells a file that may be
# replaced from somebody's work.


def is_unedited(path: Path) -> bool:
    """Whether a file is as `as_word` or `as_markdown` wrote it."""
    if path.suffix.lower() == ".md":
        text, _, seal = path.read_text(encoding="utf-8", errors="replace").rpartition("\n<!--")
        return digest(text) in seal
    try:
        with zipfile.ZipFile(path) as parts_of_file:
            body, properties = map(parts_of_file.read, ("word/document.xml", "docProps/core.xml"))
    except (zipfile.BadZipFile, KeyError):
        return False
    return digest(body.hex()).encode() in properties


def _plain(text: str) -> str:
    return one_line(printable(text))


def _capitalised(text: str) -> str:
    """Only a word is capitalised, since `n` and `N` may be two things."""
    return text[0].upper() + text[1:] if re.match(r"[a-z]{4,}( |$)", text) else text


def as_markdown(view: Iterable[Block], files: Mapping[str, str]) -> str:
    """`files` has the address of each picture, by its name."""
    pieces, tables, figures = [], count(1), count(1)
    for block in filled(view):
        match block:
            case Heading():
                pieces.append(f"{'#' * block.level} {_escaped(block.text)}")
            case Alert():
                pieces.append(f"> **Caution:** {_escaped(sentences_of(block.spans))}")
            case Paragraph():
                text = _escaped(sentences_of(block.spans))
                pieces.append(f"**{text}**" if block.role == "prompt" else text)
            case Table():
                rows = [map(_capitalised, block.columns), *block.rows]
                lines = [f"| {' | '.join(map(_escaped, row))} |" for row in rows]
                lines.insert(1, "|---" * len(block.columns) + "|")
                pieces.append(f"**Table {next(tables)}.** {_escaped(block.caption or block.name)}")
                pieces.append("\n".join(lines))
            case Picture():
                pieces.append(f"![]({files[block.name]})")
                pieces.append(f"**Figure {next(figures)}.** {_escaped(block.caption)}")
    text = "\n\n".join(pieces) + "\n"
    return f"{text}\n<!-- Written by simsize: {digest(text)} -->\n"


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", _plain(text))


def as_word(view: Iterable[Block]) -> bytes:
    """It uses Word's built-in styles, so that pasted text takes on those of the protocol."""
    import docx
    from docx.enum.text import WD_COLOR_INDEX
    from docx.shared import Inches, Pt, RGBColor

    document, tables, figures = docx.Document(), count(1), count(1)
    document.core_properties.author = document.core_properties.comments = ""
    for style in ("Heading 1", "Heading 2", "Caption"):
        document.styles[style].font.color.rgb = RGBColor(0, 0, 0)
    document.styles["Caption"].font.bold = False
    document.styles["Caption"].paragraph_format.keep_together = True
    for block in filled(view):
        match block:
            case Heading():
                document.add_heading(_plain(block.text), block.level)
            case Alert():
                paragraph = document.add_paragraph()
                paragraph.add_run("Caution: ").bold = True
                paragraph.add_run(_plain(sentences_of(block.spans)))
            case Paragraph():
                paragraph = document.add_paragraph()
                run = paragraph.add_run(_plain(sentences_of(block.spans)))
                if block.role == "prompt":
                    run.font.highlight_color = WD_COLOR_INDEX.YELLOW
                if block.role == "detail":
                    run.font.size, paragraph.paragraph_format.space_before = Pt(9), Pt(4)
            case Table():
                for columns in parts(block, _CHARACTERS_ACROSS):
                    _add_caption(document, "Table", next(tables), block.caption or block.name)
                    _add_table(document, [[row[i] for i in columns] for row in (block.columns, *block.rows)])
            case Picture():
                picture = document.add_picture(io.BytesIO(block.png()))
                scale = min(1.0, Inches(_PAGE_WIDTH) / picture.width)
                picture.width, picture.height = int(scale * picture.width), int(scale * picture.height)
                document.paragraphs[-1].paragraph_format.keep_with_next = True
                _add_caption(document, "Figure", next(figures), block.caption)
    document.core_properties.identifier = digest(document.part.blob.hex())
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _add_caption(document: "Document", kind: str, number: int, text: str) -> None:
    """The number is a field, which Word renumbers in the document that it is pasted into."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Pt

    paragraph = document.add_paragraph(f"{kind} ", "Caption")
    field = OxmlElement("w:fldSimple", {qn("w:instr"): rf"SEQ {kind} \* ARABIC"})
    field.append(paragraph.add_run(str(number))._r)
    paragraph._p.append(field)
    paragraph.add_run(f". {_plain(text)}")
    if kind == "Table":
        paragraph.paragraph_format.keep_with_next = True
        paragraph.paragraph_format.space_before, paragraph.paragraph_format.space_after = Pt(8), Pt(4)


def _add_table(document: "Document", rows: list[list[str]]) -> None:
    """The first row is the heading, and is repeated on each page. A column is as wide as its entries call for."""
    from docx.oxml import OxmlElement
    from docx.shared import Inches, Pt

    needs = []
    for entries in zip(*rows, strict=True):  # a word or a number must not break, but a line may
        longest_word = max(len(word) for text in entries for word in text.split(" "))
        needs.append(4 + longest_word + min(40, max(map(len, entries))) / 3)
    table = document.add_table(0, len(needs), "Table Grid")
    for column, need in zip(table.columns, needs, strict=True):
        column.width = Inches(_PAGE_WIDTH * need / sum(needs))
    for place, texts in enumerate(rows):
        for cell, text in zip(table.add_row().cells, texts, strict=True):
            run = cell.paragraphs[0].add_run(_plain(text if place else _capitalised(text)))
            run.font.size, run.bold = Pt(9), place == 0
            cell.paragraphs[0].paragraph_format.keep_with_next = place < min(len(rows) - 1, 12)
    table.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
