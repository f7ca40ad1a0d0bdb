"""Real binary outcomes and counts, in the form of ``real.py``.

The search for penalties was settled on other data sets before these were run.
"""

from benchmarks.real import pairs

BINARY = {
    "participation": (
        "wooldridge",
        "mroz",
        pairs(
            "inlf",
            "nwifeinc educ exper expersq age kidslt6 kidsge6 husage huseduc unem city motheduc",
        ),
        400,
    ),
    "mortgages": ("AER", "HMDA", "deny ~ (.)**2", 1000),
    "401(k)": (
        "wooldridge",
        "401ksubs",
        pairs("e401k", "inc incsq marr male age agesq fsize pira", 3),
        1000,
    ),
    "default": ("modeldata", "credit_data", "Status ~ (.)**2", 1000),
    "caravans": ("ISLR", "Caravan", "Purchase ~ .", 2000),
    "attrition": ("modeldata", "attrition", "Attrition ~ .", 600),
    "alzheimer": ("modeldata", "ad_data", "Class ~ .", 120),
    "diabetes": ("MASS", "Pima.te", "type ~ (.)**2", 200),
}
COUNTS = {
    "doctor visits": ("AER", "DoctorVisits", "visits ~ (.)**2", 1000),
    "arrests": (
        "wooldridge",
        "crime1",
        pairs(
            "narr86",
            "pcnv avgsen tottime ptime86 qemp86 inc86 durat black hispan born60",
        ),
        1000,
    ),
    "articles": ("AER", "PhDPublications", "articles ~ (.)**3", 500),
    "children": (
        "wooldridge",
        "fertil2",
        pairs(
            "children",
            "age agesq educ electric radio tv bicycle urban evermarr spirit protest catholic",
        ),
        500,
    ),
    "office visits": (
        "AER",
        "NMES1988",
        pairs(
            "visits",
            "health chronic adl region age afam gender "
            "married school income employed insurance medicaid",
        ),
        1000,
    ),
}
OUTCOMES = {name: ("binomial", *each) for name, each in BINARY.items()}
OUTCOMES |= {name: ("poisson", *each) for name, each in COUNTS.items()}
