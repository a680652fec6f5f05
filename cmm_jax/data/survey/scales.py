"""The natural order of a column's levels: usual answer scales, and labels that lead with a number."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial

from cmm_jax.data.labels import Label, as_number

# Each scale rises from left to right. A slash joins wordings of one rank.
_SCALES = (
    "never, almost never/hardly ever/very rarely, rarely/seldom, not often/not very often, occasionally, "
    "sometimes/some of the time, about half the time, fairly often, often/frequently, very often/very "
    "frequently, usually/most of the time, almost always/nearly always, always/all the time/all of the time",
    "never, less often, yearly/annually/once a year, several times a year/a few times a year, less than "
    "monthly/less than once a month, monthly/once a month, several times a month/a few times a month, less "
    "than once a week, weekly/once a week, several times a week/a few times a week, most days, daily/every "
    "day/once a day, several times a day",
    "not at all, several days, more than half the days, nearly every day",
    "terrible, very poor/very bad, poor/bad, below average, fair, average/ok/okay/acceptable/neutral, "
    "above average, good, very good, excellent, outstanding",
    "none, very low, low, medium/middle/mid/moderate/average/normal, high, very high",
    "none/absent, minimal, slight, mild, moderate, severe, very severe, extreme",
    "very small, small, medium, large, very large",
    "not at all/none/none at all, very little, not much/not very much, a little/a little bit/slightly, "
    "some/somewhat, moderately/a moderate amount, quite/quite a bit/quite a lot, a lot/much/very, "
    "very much/a great deal, extremely/completely",
    "definitely not/definitely no, no, probably not/probably no, maybe/might or might not/possibly, "
    "probably/probably yes, yes, definitely/definitely yes",
    "nie, selten, gelegentlich, manchmal, oft/häufig, sehr oft, meistens, immer",
    "stimme überhaupt nicht zu/stimme gar nicht zu, stimme nicht zu, stimme eher nicht zu, teils teils/weder "
    "noch/neutral, stimme eher zu, stimme zu, stimme voll zu/stimme voll und ganz zu",
    "jamais, rarement, parfois, souvent, très souvent, toujours",
    "pas du tout d'accord, pas d'accord, plutôt pas d'accord, neutre/ni d'accord ni pas d'accord, plutôt "
    "d'accord, d'accord, tout à fait d'accord",
    "nunca, casi nunca, rara vez/raramente, a veces, a menudo/frecuentemente, casi siempre, siempre",
    "totalmente en desacuerdo/muy en desacuerdo, en desacuerdo, neutral/ni de acuerdo ni en desacuerdo, de "
    "acuerdo, muy de acuerdo/totalmente de acuerdo",
)
_RANKS = [
    {words: rank for rank, step in enumerate(scale.split(", ")) for words in step.split("/")}
    for scale in _SCALES
]
# Other scales are one word or two opposites, each with a strength: "very unlikely", "agree strongly".
_STRENGTHS = {
    **{"not at all": -3, "not very": -1.5, "not too": -1.5, "not so": -1.5, "not": -2},
    **{"slightly": 1, "a little": 1, "a bit": 1, "somewhat": 2, "tend to": 2, "partly": 2, "rather": 2},
    **{"moderately": 2.5, "fairly": 2.5, "mostly": 2.7, "quite": 2.7, "very": 4, "much": 4, "a lot": 4},
    **{"strongly": 4, "highly": 4, "definitely": 4, "very strongly": 5, "extremely": 5, "completely": 5},
    **{"totally": 5, "entirely": 5},
}
_PLAIN_STRENGTH = 3
_STRENGTH = "|".join(sorted(_STRENGTHS, key=len, reverse=True))
_GRADED = re.compile(rf"(?:({_STRENGTH}) )?(\w+)(?: ({_STRENGTH}))?")
_OPPOSITES = {
    **{"oppose": "support", "favor": "support", "favour": "support", "bad": "good", "poor": "good"},
    **{"difficult": "easy", "hard": "easy", "worse": "better", "negative": "positive", "false": "true"},
    **{"less": "more", "liberal": "conservative", "lower": "higher"},
}
_SYNONYMS = ("favor", "favour")
_MIDDLE = re.compile(r"neutral|undecided|moderate|(about )?the same|neither( .*)?|.* nor .*")
_NO_ANSWER = re.compile(
    r"(i )?(do not|don'?t) know|(i )?prefer not to \w+|not sure|unsure|no opinion|no answer|refused|other|"
    r"not applicable|does not apply|can'?t say|unknown|missing|dk|n a|na|"
)

_AMOUNT = r"(-?\d{1,3}(?:,\d{3})+|-?\d{1,15}(?:\.\d{1,15})?)(k\b)?(?![\w])"
_BELOW = r"<=?|≤|under|below|less than|fewer than|younger than|up to"
_ABOVE = r">=?|≥|over|above|more than|older than|at least"
_LEADING = re.compile(rf"(?:({_BELOW})|({_ABOVE}))?\s*[(\[]?\+?[$€£¥]?\s*{_AMOUNT}")
_TRAILING = re.compile(r".*[(\[](-?\d{1,15})[)\]]")
_DAYS = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "month": 30.4, "year": 365}
_UNIT = re.compile(rf"\D*\d[^a-z]*(?:to [^a-z]*)?(?<![-–=:.)] )({'|'.join(_DAYS)})")
_RATE = re.compile(rf"\d ?(?:x|times?|per|a|/) ?(?:\w+ )?({'|'.join(_DAYS)})")

Rank = Callable[[Label], float | None]


def is_usual_answer(label: Label) -> bool:
    """A step of a usual scale, or a small number."""
    words, number = str(label).lower(), as_number(label)
    if number is not None:
        return -1 <= number <= 5
    graded = _GRADED.fullmatch(words)
    return (
        any(words in ranks for ranks in _RANKS)
        or bool(_MIDDLE.fullmatch(words) or (graded and (graded[1] or graded[3])))
        or words in ("agree", "disagree", "true", "false", "y", "n", *_OPPOSITES, *_OPPOSITES.values())
    )


def natural_order(levels: Sequence[Label]) -> list[Label]:
    """The levels along their scale, with what is off it last. Without a scale they stay as they are."""
    if all(as_number(level) is not None for level in levels):
        return list(levels)
    answers = [level for level in levels if not _NO_ANSWER.fullmatch(_words(level))]
    worded, amounts = [level for level in answers if as_number(level) is None], _amounts(answers)
    if worded and amounts.keys() >= set(answers):
        return _sorted(levels, amounts)
    scale = max(_word_ranks(worded), key=len)
    if not scale:
        return _sorted(levels, amounts)
    ordered = _sorted(levels, scale)
    between = [level for level in levels if as_number(level) is not None]
    if len(scale) == 2 and between and as_number(between[0]) in (1, 2):  # only the ends have words
        return [ordered[0], *between, *(level for level in ordered[1:] if level not in between)]
    return ordered


def certain_order(levels: Sequence[Label]) -> list[Label] | None:
    """The levels along their scale, if each has a place of its own there. A model needs no less."""
    # Numbers do not order "2 times a day" and "3 times a week".
    rates = {found[1] for level in levels if (found := _RATE.search(str(level).casefold()))}
    # Likert's own midpoint. `natural_order` must not learn it, since checkpoints follow that order.
    spoken = ["undecided" if _words(level) == "uncertain" else level for level in levels]
    amounts = _amounts(spoken) if len(rates) < 2 else {}
    for ranks in [amounts] if len(set(amounts.values())) == len(levels) else _word_ranks(spoken):
        if len(set(ranks.values())) == len(levels):
            return [levels[spoken.index(level)] for level in _sorted(spoken, ranks)]
    return None


def is_off_every_scale(label: Label) -> bool:
    """Also with a code before or after the words."""
    words = _words(label).strip("0123456789 ")
    return bool(words and _NO_ANSWER.fullmatch(words))


def _amounts(levels: Sequence[Label]) -> dict[Label, float]:
    in_days = all(_days(level) or not leading_number(level) for level in levels)
    return _ranked(levels, partial(_amount, in_days=in_days))


def _word_ranks(levels: Sequence[Label]) -> list[dict[Label, float]]:
    rankers: list[Rank] = [partial(_listed_rank, scale) for scale in _RANKS]
    return [_ranked(levels, rank) for rank in [*rankers, _graded_rank(levels)]]


def _sorted(levels: Sequence[Label], ranks: dict[Label, float]) -> list[Label]:
    return sorted(levels, key=lambda level: ranks.get(level, float("inf")))


def _ranked(levels: Sequence[Label], rank: Rank) -> dict[Label, float]:
    """The ranks, if they are not all equal and three levels in four have one."""
    ranks = {level: found for level in levels if (found := rank(level)) is not None}
    return ranks if len(set(ranks.values())) >= 2 and len(ranks) >= 0.75 * len(levels) else {}


def _words(level: Label) -> str:
    return " ".join(re.findall(r"(?:[^\W_]|')+", str(level).casefold().replace("’", "'")))


def _listed_rank(scale: dict[str, int], level: Label) -> float | None:
    return scale.get(_words(level))


def _graded_rank(levels: Sequence[Label]) -> Rank:
    """A rank for scales that are built on one word and its opposite."""
    parsed = {level: _GRADED.fullmatch(_words(level)) for level in levels}
    stems = [_stem(found[2])[0] for found in parsed.values() if found]
    stem = max(stems, key=stems.count, default=None)

    def rank(level: Label) -> float | None:
        found = parsed[level]
        if found and _stem(found[2])[0] == stem:
            return _stem(found[2])[1] * _STRENGTHS.get(found[1] or found[3], _PLAIN_STRENGTH)
        return 0 if _MIDDLE.fullmatch(_words(level)) else None

    return rank


def _stem(word: str) -> tuple[str, int]:
    """The positive word of a pair, and which of the two this is."""
    if word in _OPPOSITES:
        return _OPPOSITES[word], 1 if word in _SYNONYMS else -1
    bare = re.sub(r"^(dis|un|in|ir)(?=\w{4})", "", word)
    # "interested" and "informed" only seem to have a prefix.
    return (word, 1) if bare == word or word.startswith(("inter", "inform", "infl", "invol")) else (bare, -1)


def leading_number(level: Label) -> float | None:
    """The number that a label is or starts with, as in "5 - always"."""
    number = as_number(level)
    if number is not None:
        return number
    found = _LEADING.match(str(level).casefold())
    return found and float(found[3].replace(",", "")) * (1000 if found[4] else 1)


def _days(level: Label) -> float | None:
    """The length of the unit of time that follows a label's number."""
    unit = _UNIT.match(str(level).casefold())
    return unit and _DAYS[unit[1]]


def _amount(level: Label, *, in_days: bool) -> float | None:
    text, number = str(level).casefold(), leading_number(level)
    found = _LEADING.match(text)
    if number is None or found is None or as_number(level) is not None:
        trailing = _TRAILING.fullmatch(text)
        return int(trailing[1]) if trailing else -1e300 if text == "none" else number
    number *= (in_days and _days(level)) or 1
    return number + (-1e-6 if found[1] else 1e-6 if found[2] else 0)
