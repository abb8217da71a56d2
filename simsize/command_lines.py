"""Every command line that simsize prints: building it for a POSIX shell or cmd.exe, and finding it in a sentence."""

import os
import re
import shlex
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

Word = str | int | float | PurePath

_PLAIN = re.compile(r"[\w@+=:,./-]+")
# Between double quotes, one shell or the other still reads these.
_READ_IN_QUOTES = re.compile(r'["$`\r\n]|\\(?=\\|\Z)|!(?![ =])|%.*%', re.DOTALL)
_WORD = r"""(?:"[^"]*"|'[^']*'|[^\s"'])+"""
_COMMAND = re.compile(
    rf"simsize (?P<verb>[a-z]+)(?: (?!-)(?P<study>{_WORD}))?(?: (?P<options>.*?))??(?: -- (?P<last>{_WORD}))?"
)
_WITHOUT_STUDY = ("init", "list", "db", "dashboard", "unpack")
_ON_THE_QUESTION = ("run", "choose", "verify", "revise")


def quoted(word: Word) -> str:
    """Quote one argument, if it needs it. A path gets forward slashes.

    Double quotes serve both shells. The rare word that they cannot protect is quoted for this machine's.
    """
    text = word.as_posix() if isinstance(word, PurePath) else str(word)
    if _PLAIN.fullmatch(text):
        return text
    if not _READ_IN_QUOTES.search(text):
        return f'"{text}"'
    return _for_cmd(text) if os.name == "nt" else shlex.quote(text)


def _for_cmd(text: str) -> str:
    """Quote by the C runtime's rules, and then hide every special character from cmd.exe."""
    escaped = re.sub(r'(\\*)("|\Z)', lambda found: 2 * found[1] + (found[2] and '\\"'), text)
    return re.sub(r'[()%!^"<>&|]', r"^\g<0>", f'"{escaped}"')


def options(*words: Word) -> str:
    """Quote and join some arguments."""
    return " ".join(map(quoted, words))


def command(verb: str, study: str | PurePath | None, *words: Word) -> str:
    """Build the line `simsize VERB STUDY WORDS`.

    A method does not know its study's name. It passes None, and `completed` adds the name when the text is read.
    """
    return Command(verb, "" if study is None else quoted(study), options(*words)).line


@dataclass(frozen=True)
class Command:
    """A command line in parts. `study` and `options` are quoted for a shell, and may be empty."""

    verb: str
    study: str
    options: str

    @property
    def line(self) -> str:
        parts = (self.study, self.options)
        if self.study.lstrip("\"'").startswith("-"):
            parts = (self.options, f"-- {self.study}")
        return " ".join(filter(None, ("simsize", self.verb, *parts)))


@dataclass(frozen=True)
class Code:
    """What a sentence has in backquotes, if that is no command."""

    line: str


Span = str | Code | Command


def spans_of(sentences: str) -> list[Span]:
    """Split text at its backquotes. Joining the spans with `sentences_of` gives it back."""
    spans: list[Span] = []
    for position, piece in enumerate(re.split(r"`([^`]+)`", sentences)):
        if position % 2 == 0:
            spans.append(piece)
        elif parts := _COMMAND.fullmatch(piece):
            study = parts["study"] or parts["last"] or ""
            spans.append(Command(parts["verb"], study, parts["options"] or ""))
        else:
            spans.append(Code(piece))
    return [span for span in spans if span]


def sentences_of(spans: Iterable[Span]) -> str:
    return "".join(span if isinstance(span, str) else f"`{span.line}`" for span in spans)


def rewritten(sentences: str, change: Callable[[Command], Command]) -> str:
    """Apply a change to each command in backquotes."""
    return sentences_of(change(span) if isinstance(span, Command) else span for span in spans_of(sentences))


def option_name(name: str, taken: Collection[str]) -> str:
    """Return `name` if an option such as `--set NAME=...` can spell it, and else a plain one that is not `taken`."""
    if re.fullmatch(r"[^=<>!\s]([^=<>!]*[^=<>!\s])?", name):
        return name
    plain = re.sub(r"\W+", "_", name)
    while plain in taken:
        plain += "_"
    return plain


def design_text(design: Mapping[str, Any]) -> str:
    """Write a design as `--design` takes it."""
    return ",".join(f"{name}={value}" for name, value in design.items())


def completed(text: str, study: str, design: Mapping[str, Any] | None = None) -> str:
    """Add the study's name to each command in backquotes that lacks it, and `design` to a bare `choose`."""

    def complete(given: Command) -> Command:
        if given.verb in _WITHOUT_STUDY or given.study not in ("", "STUDY"):
            return given
        if given.verb == "choose" and design and not given.options:
            given = replace(given, options=options("--design", design_text(design)))
        return replace(given, study=quoted(study))

    return rewritten(text, complete)


def renamed(text: str, old: str, new: str) -> str:
    """Give a stored sentence's commands the study's present name."""
    old, new = quoted(old), quoted(new)
    return rewritten(text, lambda given: replace(given, study=new) if given.study == old else given)


def without_advice(text: str, verbs: Collection[str] | None = None) -> str:
    """Leave out the sentences that suggest a command; with `verbs`, only those that suggest one of them."""

    def advises(sentence: str) -> bool:
        suggested = [span.verb for span in spans_of(sentence) if isinstance(span, Command)]
        return any(verbs is None or verb in verbs for verb in suggested)

    return " ".join(sentence for sentence in re.split(r"(?<=\.) (?=[A-Z`])", text) if not advises(sentence))


def once_recorded(text: str) -> str:
    """Mark the commands in a what-if's note, which would otherwise act on the recorded question."""
    spans: list[Span] = []
    for span in spans_of(text):
        spans.append(span)
        if isinstance(span, Command) and span.verb in _ON_THE_QUESTION:
            spans.append(" (once this question is recorded)")
    return sentences_of(spans)
