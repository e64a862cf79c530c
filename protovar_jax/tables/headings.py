"""What the usual headings and row labels mean."""

import re


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


# These match a whole heading.
DATE = _words(
    r"(sas|obs|observation|ref|reference)?[_ ]?(dates?|datum|data|fecha|time|zeit|t|obs|period[eo]?"
    r"|time[_ ]period(:.*)?|years?|jahr|months?|monat|mois|quarters?|quartal|qtr|yyyymm|ym|[dmq]ate)"
    r"|\.excel(_last)?|\d{4,6} (\d{4,6}|![a-z]+)"  # Haver heads the dates with their range.
)
YEAR = _words(r"(calendar[ _]?)?year|yr|yyyy|jahr|année|año")
PART = _words(r"(?:calendar[ _]?)?(?:(quarter|quartal|qtr|q)|(month|monat|mois|mes|mo))|period")
TIME_CODE = _words(r"(time|date|period)[ _]?code")
DAY = _words(r"day|tag|jour|día")
VALUE = _words(r"((obs|data)[_ ]?)?values?|obs_value:.*|observation value|wert|valeur|valor")
CODE = _words(
    r"((time.)?series|variable)[ _-]?(id|code|key):?|(cdid|code|mnemonic|ticker|idbank):?"
)
TITLE = _words(r"((series|variable)[ _-]?)?(title|name|description):?|\.desc|libellé|name of .*")
SUMMARY = _words(r"(grand )?(total|sum|mean|average):?")
TRANSFORM = _words(r"(transform|tcode).*")
# FRED-MD and FRED-QD put these rows between the header and the data.
NEVER_DATA = _words(r"(transform|tcode|factors|units?):?")
# The columns of a long table that describe an observation or its publication, not its series.
ATTRIBUTE = _words(
    r"(obs[_ ](?!value).*|observation (status|conf|pre).*|(conf_)?status|flags?|flag codes|symbol"
    r"|.*_flags|footnotes?(_codes)?|comments?|decimals|unit[_ ]mult(iplier)?|scalar_(id|factor)|uom_id"
    r"|dguid|coordinate|terminated|base_per|powercode.*|last.update.*|realtime_(start|end))(:.*)?"
)
FREQUENCY = _words(r"freq(uency)?( of observation)?(:.*)?")
DATASET = _words(r"dataflow|structure_id")
AREA = _words(
    r"(ref(erence)?[_ ])?(geo(graphy)?|area|country|location|region|state|iso[23]?c?|ifs|economy)"
    r"([_ ]?(code|name|id))?(:.*)?"
)
UNIT = _words(
    r"\(.*\)|\[.*\]|([\W\d]|\b(in|of|per|percent(age)?|pct|cent|pa|p\.a|points?|index|(thousand|[mb]illion)s?|bn|mn|mil"
    r"|bil|usd|eur|gbp|dollars?|euros?|persons|number|n?sa|saar|yoy|level|ratio)\b)+"
)

# These match a part of one.
YEARLY = _words(r"ann|half|[hs][12]|q(tr ?)?[1-4]|av|mean|total|year")
KEY = _words(r"series|variable|indicator|name|code|id|key|ticker")
SUBJECT = _words(r"series|variable|indicator|subject")
TIME = _words(
    r"^(?!.*(format|base|unit|collection|freq)).*(dat[eu]|time|p[eé]riod|year|month|quarter|week|day)"
)
# A date that belongs to a series or to its publication, not to an observation.
RELEASE = _words(r"update|releas|publi|revis|modif|announc|vintage|realtime|mise à jour")
SIDE_DATE = _words(rf"{RELEASE.pattern}|^\.[a-z]|start|first|last|next|\bend\b|_end|stand\b")
METADATA = _words(
    rf"{SIDE_DATE.pattern}|unit|multipl|scale|magnitude|decimal|currency|freq|source|note|comment|type"
    r"|adjust|season|collection|obs\b|base|categor|format|status|contact|einheit|dimension|quelle"
)
