"""The series of Table 1 in Chan and Pfarrhofer (2025), and what each measures."""

from protovar_jax.model.measures import Measure

SIZES = ("core", "small", "medium", "large")
# The smallest set that holds each series, its transform, its label, and the unit of its level.
_ROWS = {
    "NBERREC": ("core", "level", "NBER recession", ""),
    "FEDFUNDS": ("core", "level", "Federal funds rate", "%"),
    "TB3MS": ("small", "level", "3-month Treasury bill rate", "%"),
    "TB6MS": ("small", "level", "6-month Treasury bill rate", "%"),
    "GS1": ("small", "level", "1-year Treasury yield", "%"),
    "GS5": ("small", "level", "5-year Treasury yield", "%"),
    "GS10": ("small", "level", "10-year Treasury yield", "%"),
    "TS10G1": ("core", "level", "10-year less 1-year yield", "percentage points"),
    "PAYEMS": ("core", "growth", "Nonfarm payrolls", "thousands"),
    "INDPRO": ("core", "growth", "Industrial production", "index"),
    "CMRMTSPLx": ("core", "growth", "Real business sales", "millions of dollars"),
    "W875RX1": ("core", "growth", "Real income less transfers", "billions of dollars"),
    "DPCERA3M086SBEA": ("large", "growth", "Real consumption", "index"),
    "CUMFNS": ("large", "log", "Capacity utilisation", "%"),
    "UNRATE": ("large", "level", "Unemployment rate", "%"),
    "CES0600000007": ("large", "log", "Weekly hours, goods", "hours"),
    "CES0600000008": ("large", "growth", "Hourly earnings, goods", "dollars"),
    "PCEPI": ("large", "growth", "PCE inflation", "index"),
    "CPIAUCSL": ("large", "growth", "CPI inflation", "index"),
    "HOUST": ("large", "log", "Housing starts", "thousands a year"),
    "SP500": ("medium", "growth", "S&P 500", "index"),
    "EXUSUKx": ("medium", "growth", "Sterling", "dollars a pound"),
    "OILPRICEx": ("medium", "growth", "Oil price", "dollars a barrel"),
    "BAA": ("medium", "level", "Baa corporate yield", "%"),
    "EBP": ("medium", "level", "Excess bond premium", "percentage points"),
}
SMALLEST_SET = {name: row[0] for name, row in _ROWS.items()}
PAPER_MEASURES = {name: Measure(*row[1:], strict=False) for name, row in _ROWS.items()}
PAPER_MEASURES["S&P 500"] = PAPER_MEASURES["SP500"]
