"""Text that looks like a credential. It is pointed out or kept off the screen, and never rewritten in a record."""

import re
from collections.abc import Callable, Iterable, Iterator

from simsize.errors import InputError

# In each pattern, the last group that takes part in a match is the secret itself.
_PASSWORD = re.compile(r"://[^\s:/@]*:(?!\d+/)(\S+)(?=@)|password=([^\s&]+)", re.IGNORECASE)
_NAME = (
    r"(?:pass(?:word|wd|phrase)|pwd|\bpw|\bpass|secret|token|(?:api|access|secret|private)[_. -]?key|github_pat)"
    r"(?:_(?!file|path|env|name)\w+)?"
)
_OTHER = re.compile(
    rf"""
    {_NAME}["']?\]?(?:\s*:\s*str)?\s*(?:=|<<?-|:)\s*r?(?P<quote>["']{{3}}|["'])([^\s,)"'].*?)(?P=quote)
    | {_NAME}=([^\s&]+)                                                     # a connection string
    | \bpass(?:word|wd)(?::[ ]+|\()(?=[^\s)]*\d)([^\s)]{{6,}})              # a note, or Stata's option
    | --{_NAME}["',\s]+([^\s"',\]-][^\s"',\]]*)                             # a command's option
    | \b(?:Bearer|Basic)[ ](?=\S*\d)([\w.~+/-]{{16,}})
    | \b((?-i:gh[pousr]_\w{{20,}}|github_pat_\w{{20,}}|glpat-[\w-]{{20,}}|sk-(?=\S*\d)[\w-]{{20,}}
        |xox[abprs]-[\w-]{{10,}}|AKIA[0-9A-Z]{{16}}|hf_[A-Za-z0-9]{{30,}}   # tokens that name their issuer
        |(?=\d*[A-F])[0-9A-F]{{32}}\b))                                     # and REDCap's
    | (-----BEGIN[ A-Z]*PRIVATE[ ]KEY-----)
    """,
    re.IGNORECASE | re.VERBOSE,
)
# No secret: a field of a template, a shell's variable, a small number, or an answer such as yes.
_STAND_IN = re.compile(
    r"\$[{(]|\$[A-Z_]+\b|%[s(]|[{<]\w*[}>.(\[]|\*\*\*|(-?\d{1,5}|\d*\.\d+|(?i:yes|no|true|false|na|none|null))\b\W*$"
)
# Nor, outside quotes, a call, a comparison, a path, or the quotation mark that ends a string.
_CODE = re.compile(r"""[\w.:]+[(\[]|[="'`/]""")
_ARGUMENT = re.compile(r"[(,]\s*[\w.]+=[A-Za-z_][A-Za-z_.$]*\d?\s*(?=[,)])")  # as in connect(password=given)
_MOST_PLACES = 10


def refuse_credentials(texts: Iterable[tuple[str, str]], output: Callable[[], str] | None = None) -> None:
    """Raise InputError, with the place and the line, if what is about to leave looks like a credential.

    `texts` has a place, such as a file's name, with each text. If only some of them leave, `output` gives all that
    does, in any format. It is called only when one of the texts has a credential.
    """
    suspects = []
    for place, text in texts:
        suspects += [(f"{place}, line {line}", words) for line, *words in credentials_in(text)]
    if suspects and output is not None:
        leaving = output()
        suspects = [(place, words) for place, words in suspects if _holds(leaving, *words)]
    if places := list(dict.fromkeys(place for place, _ in suspects)):
        if len(places) > _MOST_PLACES:
            places[_MOST_PLACES:] = [f"and {len(places) - _MOST_PLACES:,} more"]
        listed = "".join(f"  {place}\n" for place in places)
        raise InputError(
            f"Nothing was handed out, because this looks like a password or a token:\n{listed}"
            "If it is none, or no longer works, give the command --anyway. Otherwise take it out (code can read it "
            "from an environment variable) and run the study in a new database, since a record keeps earlier texts."
        )


def _holds(output: str, introduction: str, secret: str) -> bool:
    """JSON, HTML and CSV each escape punctuation in their own way, so only letters and digits are compared.

    A table puts a name in its header, far from the value. So the two are sought apart.
    """
    words = (re.findall(r"[A-Za-z0-9]+", text) for text in (introduction, secret))
    return all(re.search(r".{0,30}?".join(each), output, re.DOTALL) for each in words)


def credentials_in(text: str) -> Iterator[tuple[int, str, str]]:
    """Each credential's line number, the words that introduce it, and the secret itself."""
    for pattern in (_PASSWORD, _OTHER):
        for match in pattern.finditer(text):
            secret = match[match.lastindex or 0]
            is_quoted = match.groupdict().get("quote") is not None
            if not _STAND_IN.match(secret) and (is_quoted or not _is_code(match, secret)):
                yield text.count("\n", 0, match.start()) + 1, _introduction(match), secret


def _is_code(match: re.Match[str], value: str) -> bool:
    if _CODE.match(value) or match[0] == f"{value}={value}":
        return True
    calls = _ARGUMENT.finditer(match.string)
    return any(call.start() < match.start() < call.end() for call in calls)


def without_passwords(message: str) -> str:
    """A message for the screen, which may repeat a database's address, with stars for the password."""
    return _PASSWORD.sub(lambda match: f"{_introduction(match)}***", message)


def _introduction(match: re.Match[str]) -> str:
    return match.string[match.start() : match.start(match.lastindex or 0)]
