"""The library's messages, which speak of arguments, in the words of the workbench's controls."""

import ast
import re
from collections.abc import Iterable

from xspde.widgets.data.systems import SYSTEMS
from xspde.widgets.work.options import BY_KEYWORD, words_for

# The controls of the Data page, by the keywords that they set.
LABELS = {
    "coords": "East",
    "geometry": "Coordinate system",
    "crs": "Coordinate system",
    "time": "Time",
    "replicates": "Time",
    "boundary": "Boundary",
    "na_values": "Codes for missing",
    "sheet": "Sheet or layer",
}
TIME_KINDS = {"time": "Each tells of the next", "replicates": "Are separate snapshots"}
_GEOMETRIES = {repr(own.geometry): words for words, own in SYSTEMS.items() if own.geometry}
_OF_THE_FIELD = "leaves out the share that the nugget adds"
_QUOTED = r"'[^']*'"
_VALUE = rf"{_QUOTED}|\[[^\]]*\]|\{{[^}}]*\}}|\([^)]*\)|-?\d+(?:\.\d+)?|True|False|None"
_KEYWORD = re.compile(rf"(?<![\w'])({'|'.join([*LABELS, *BY_KEYWORD])})=({_VALUE})?")
_CODE = re.compile(
    r"\bds\[|\b(ds|fit|model|xspde|pd|np|table|regions)\.\w+[(\[.]\S|\w\(\)|\b[a-z_]+="
)
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z“'a-z])")
_LEAD_IN = re.compile(r"(,? (as in|as with|such as|with|by)|:|,|;)? ?\S*$")


def in_words(message: str) -> str:
    """A message with controls in place of keywords, and no advice that only code can follow."""
    first, *others = _SENTENCE_END.split(message)
    sentences = [with_controls(first)]
    for sentence in map(with_controls, others):
        if not _has_code(sentence):
            sentences.append(sentence)
    code = _CODE.search(_without_names(sentences[0]))
    if code:
        sentences[0] = _LEAD_IN.sub("", sentences[0][: code.start()], count=1) + "."
    return " ".join(sentences)


def all_in_words(messages: Iterable[str]) -> list[str]:
    """Each distinct message `in_words`."""
    # The workbench's maps have the nugget's share, so advice on how to get it would mislead.
    return list(dict.fromkeys(in_words(own) for own in messages if _OF_THE_FIELD not in own))


def with_controls(sentence: str) -> str:
    """Text with controls in place of keywords, and nothing left out."""
    worded = _KEYWORD.sub(_control, sentence)
    worded = worded.replace(" max_nodes", f" “{BY_KEYWORD['max_nodes'].label}”")
    if worded == sentence:
        return sentence
    return re.sub(r"\bpass\b", "choose", re.sub(r"\bPass\b", "Choose", worded))


def _control(match: re.Match[str]) -> str:
    keyword, spelt = match.groups()
    option = BY_KEYWORD.get(keyword)
    if keyword == "geometry" and spelt in _GEOMETRIES:
        return f"“{LABELS[keyword]}: {_GEOMETRIES[spelt]}”"
    if keyword == "coords":
        return f"the menus “{LABELS[keyword]}” and “North”"
    if keyword in TIME_KINDS and spelt:
        return f"{spelt} as the “Time” with “The times: {TIME_KINDS[keyword]}”"
    if option is None:
        return f"“{LABELS[keyword]}”"
    try:
        words = words_for(option, ast.literal_eval(spelt or ""))
    except (ValueError, SyntaxError):
        words = None
    return f"“{option.label}”" if words is None else f"“{option.label}: {words}”"


def _has_code(sentence: str) -> bool:
    return _CODE.search(_without_names(sentence)) is not None


def _without_names(sentence: str) -> str:
    """With users' names blanked, since they may look like code."""
    return re.sub(rf"(?<![\w\[(=]){_QUOTED}", lambda name: "…" * len(name[0]), sentence)
