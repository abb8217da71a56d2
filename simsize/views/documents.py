"""A view as a Word file or as Markdown. Tables and figures are numbered, and every text stays text.

Each file holds a hash of its own words, which tells a file that may be replaced from somebody's work.
"""

import io
import re
import zipfile
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from simsize.command_lines import sentences_of
from simsize.question.values import digest
from simsize.views.blocks import Alert, Block, Heading, Listing, Paragraph, Picture, Table, filled, parts
from simsize.views.phrases import one_line
from simsize.views.text import printable

if TYPE_CHECKING:
    from docx.document import Document

_PAGE_WIDTH = 6.0  # inches between the margins
_CHARACTERS_ACROSS = 120  # of a table; a wider one is cut into parts
# What Markdown, HTML or pandoc would read as markup, anywhere or at the start of a line.
_MARKUP = re.compile(r"[\\`*{}\[\]<#|$~^&@]|(?<![^\W_])_|_(?![^\W_])|^[-+=>:]|(?<=^\d)[.)](?= )")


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


def png_of(picture: Picture) -> bytes:
    from simsize.views.figures import rendered

    return rendered(picture.draw(), "png", 200)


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
            case Listing():
                pieces.append(_escaped(block.text))
            case Table():
                rows = [map(_capitalised, block.columns), *block.rows]
                lines = [f"| {' | '.join(map(_escaped, row))} |" for row in rows]
                lines.insert(1, "|---" * len(block.columns) + "|")
                pieces += [
                    f"**Table {next(tables)}.** {_escaped(block.caption or block.name)}",
                    "\n".join(lines),
                ]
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
            case Listing():
                document.add_paragraph(printable(block.text))
            case Table():
                for columns in parts(block, _CHARACTERS_ACROSS):
                    _add_caption(document, "Table", next(tables), block.caption or block.name)
                    _add_table(document, [[row[i] for i in columns] for row in (block.columns, *block.rows)])
            case Picture():
                picture = document.add_picture(io.BytesIO(png_of(block)))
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
