"""The columns that survey tools add to the answers."""

from __future__ import annotations

import re
from collections.abc import Sequence

from cmm_jax.data.labels import Label


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


QUALTRICS = _names(
    "startdate enddate status responsetype ipaddress progress durationinseconds finished recordeddate "
    "responseid responseset recipientlastname recipientfirstname recipientemail externalreference "
    "externaldatareference locationlatitude locationlongitude locationaccuracy distributionchannel "
    "userlanguage"
)
_SURVEY_MONKEY = _names("respondentid collectorid emailaddress firstname lastname customdata customdata1")
_OTHER_TOOLS = _names(
    "timestamp starttime completiontime lastmodifiedtime submitdate datesubmitted lastpage startlanguage "
    "datestamp datestarted datelastaction ipaddr refurl"
)
_METADATA = QUALTRICS | _SURVEY_MONKEY | _OTHER_TOOLS
# A table that no tool made may have a "status", or a "start date" and an "end date".
_ORDINARY = _names("status progress finished startdate enddate firstname lastname starttime timestamp")
_BY_PATTERN = re.compile(
    r"(_TEXT|Open-Ended Response|\(please specify\)|_(First Click|Last Click|Page Submit|Click Count))$"
    r"|^Q_(Recaptcha|RelevantID|BallotBox|TotalDuration)"
)
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2})([ T,]+\d\d?:\d\d.*)?")


def squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def metadata_columns(names: Sequence[str]) -> set[str]:
    """The tool's own columns and its boxes of free text, if the names show that a tool made the table."""
    known = {name for name in names if squeezed(name) in _METADATA}
    if len(known) < 2 or {squeezed(name) for name in known} <= _ORDINARY:
        return set()
    return known | {name for name in names if _BY_PATTERN.search(name)}


def are_dates(labels: Sequence[Label]) -> bool:
    return all(isinstance(label, str) and _DATE.fullmatch(label) for label in labels)
