"""Speeds as people describe links: "OC-192", "45 Mbps DS-3" or "2 x 10GE"."""

import re

_LONGEST_DESCRIPTION = 200
# A carrier and its usual rounding, such as T1 and "1.5 Mbps", name one speed.
_TOLERANCE = 1.05

_OC_1 = 51.84e6
_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_CARRIERS = {
    "t1": 1.544e6, "ds1": 1.544e6, "t3": 44.736e6, "ds3": 44.736e6, "e1": 2.048e6, "e3": 34.368e6,
    "fastethernet": 1e8, "gigabitethernet": 1e9, "gige": 1e9, "gbe": 1e9, "ge": 1e9,
}  # fmt: skip
_SPEED = re.compile(
    r"""(?<![\w.,])(?:(?P<count>[1-9][0-9]?)\s*[x\u00d7*]\s*)?(?:
        (?P<number>[0-9]+(?:\.[0-9]+)?)\s*(?P<unit>
            [kmgt](?:(?-i:b)(?:ps|/s)?|(?:ilo|ega|iga|era)?bits?(?:ps|/s(?:ec)?)?)(?:[ ]ethernet)?
            | g(?:b|ig)?-?e | gig | (?-i:[KkMGT]))
      | (?P<hierarchy>oc|sts|stm)[ -]?(?P<level>1|3|4|12|16|24|48|64|192|256|768)c?
      | (?P<carrier>(?:t|ds|e)-?[13] | (?:fast|gigabit)[ ]?ethernet | g(?:b|ig)?e)
    )(?!\w)""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
# What is left once the speeds are taken out must not bound, multiply or add to them.
_DOUBT = re.compile(
    r"[\d<>+*\u00d7\u2264\u2265]|\b(?:[nm]?x|to|or|below|above|under|over|less|more|least|most|max"
    r"|min|multiple|multi|several|dual|double|two|three|four|ten|fractional|sub)\b",
    re.IGNORECASE,
)


def speed_in(description: str) -> float | None:
    """The speed in bit/s that a text names, in one way or several. None unless it is just one."""
    if len(description) > _LONGEST_DESCRIPTION or _DOUBT.search(_SPEED.sub(" ", description)):
        return None
    speeds = [_speed(match) * int(match["count"] or 1) for match in _SPEED.finditer(description)]
    if not speeds or not 0 < max(speeds) <= min(speeds) * _TOLERANCE:
        return None
    return speeds[0]


def _speed(match: re.Match[str]) -> float:
    if match["number"]:
        return float(match["number"]) * _PREFIXES[match["unit"][0].lower()]
    if match["level"]:
        return int(match["level"]) * _OC_1 * (3 if match["hierarchy"].lower() == "stm" else 1)
    return _CARRIERS[re.sub("[ -]", "", match["carrier"].lower())]
