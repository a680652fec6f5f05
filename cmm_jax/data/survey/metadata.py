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
# For each tool, the names that only it writes, and the ordinary ones that it writes beside them.
_LIMESURVEY = _names("lastpage startlanguage"), _names("id seed token submitdate startdate interviewtime")
_KOBO_AND_ODK = (
    _names(
        "__version__ _uuid _submission_time _validation_status _submitted_by _xform_id_string formhub/uuid "
        "meta/instanceID meta/rootUuid meta-instanceID meta/instanceName meta-instanceName SubmitterID"
    ),
    _names(
        "_id _index _status _notes _tags _version_ _duration _parent_index _parent_table_name start end "
        "today deviceid username phonenumber simserial subscriberid audit audit_URL SubmissionDate KEY "
        "SubmitterName AttachmentsPresent AttachmentsExpected Status ReviewState DeviceID Edits FormVersion"
    ),
)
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
    tools = [marks | others for marks, others in (_LIMESURVEY, _KOBO_AND_ODK) if marks.intersection(names)]
    marked = {name for name in names if any(name in own for own in tools)}
    if not marked and (len(known) < 2 or {squeezed(name) for name in known} <= _ORDINARY):
        return set()
    return known | marked | {name for name in names if _BY_PATTERN.search(name)}


def are_dates(labels: Sequence[Label]) -> bool:
    return all(isinstance(label, str) and _DATE.fullmatch(label) for label in labels)
