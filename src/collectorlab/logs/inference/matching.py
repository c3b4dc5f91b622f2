"""Match column names to quantities, and record the assignments.

Patterns apply to `Candidate.label`. They cover English, German, French, Spanish, Italian and
Dutch, common solar controllers, and Open-Meteo, PVGIS, NSRDB and NASA POWER.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from collectorlab.logs.inference.candidates import Candidate, is_binary
from collectorlab.logs.signals import RUN_TIME_PATTERN

TEMPERATURE_PATTERN = r"temp|^t\b|^t ?\d|\bdeg ?[cf]\b"
NUMBERED_SENSOR_PATTERN = r"sensor|fuh?e?h?ler|sond[ae]|^(s|field|ch|channel) ?\d"
PUMP_PATTERN = r"pump|pomp|bomba|circula|relais|relay|drehzahl|ausgang"
SOLAR_LOOP_PATTERN = r"solar|solaire|[ck]ol+e[ck]?t|\b[ck]oll?\b|capt(eur|ador)|\bzon"
HEAT_PATTERN = (
    r"heat|therm|wa(e?)rm|energ|ertrag|yield|chaleur|calor|opbrengst"
    r"|power|leistung|puissance|poten[cz]|vermogen|^q\b"
)
VOLUME_PATTERN = r"volum|flow|durchfluss"
IRRADIANCE_PATTERN = (
    r"^g\b|\bsun\b|solar|slr|irrad|irragg|insol|strahl|straling|pyran|radia|global|rayonn"
    r"|ensoleill|^[gi] ?(t|g|tot|sol|coll?)?$"
)
HUMIDITY_PATTERN = r"\bhum|\brh\b|feuchte|umidit|vochtig"

# `SP` abbreviates a set point, except before a German height, where it is the Speicher (tank).
_GERMAN_HEIGHT = r"(?: ?\d+)? ?(?:unten|mitte|oben|[uo]$)"
_SPEICHER = rf"\bt?sp(?={_GERMAN_HEIGHT})"
# Modelled values, set points, statistics and flags.
_NOT_MEASURED = (
    r"clear ?sky|clr ?sky|\bclear\b|\bcs\b|extra ?terr|terrestrial|\btoa\b|\betrn?\b|\bextra\b"
    r"|model|simul|theor|forecast|progno|predict|expected|ciel clair|despejado|sereno"
    r"|set ?p(oin)?t|\bsetp\b|\bt?(in|out)?set\d*\b|soll|consign|target|limit|threshold|alarm"
    rf"|\bsp\d*\b(?!{_GERMAN_HEIGHT})|\bt(in|out)sp\b|\bsv\b|desired|vorgabe|\bcmd\b|command"
    r"|\bpid|\bk[pid]\b|param|setting|einstell|tuning|hyster|dead ?band|offset"
    r"|\b(min|max)(imum)?\b|\bpeak\b|\bsource\b|\bstd|\bsd\b|uncert"
    r"|\bqc\b|quality|\bflag\b(?<!focus flag)(?<!shaded flag)"
    r"|delta(?! ?sol)|\bd ?t\b|differen|spreiz"  # DeltaSol is a make of controller.
)
OTHER_CIRCUIT_PATTERN = (
    r"tank|stor(e|age)|speicher|puffer|buffer|boiler|kessel|heiz|\bhk ?\d?\b|heating|\bdhw\b"
    r"|warmwasser|\bww\b|zirkul|ballon|chaudiere|chauffage|\becs\b|\bacs\b|deposito|acumul"
    r"|accumul|calde?r?a|ketel|\bcv\b|radiator|" + _SPEICHER
)
_OTHER_TEMPERATURE = (
    r"room|raum|indoor|inside|innen|interi|intern|binnen|dew|taupunkt|wet|soil|ground|apparent"
    r"|chill|feels|cpu|batt|\bcase\b|\bbody\b|logger|module|\bcell\b|\bsky\b"
    r"|\bcr ?\d{3}|\bc[mh]p? ?\d"  # The logger's and the radiometers' own temperatures.
)
# Other quantities that are measured at an inlet, a supply or in the air.
_NOT_TEMPERATURE = (
    r"press|druck|volt|spannung|current|power|valve|ventil|status|\bcode|mass\b|densit|speed|light"
    r"|\bt?ref\b|demand|\bgain\b|integral|derivative"  # A controller's inputs and terms.
)
_NOT_IRRADIANCE = (
    r"angle|winkel|angul|angol|hoek|zenit|a[zc]imut|elevat|height|hoe?he|altitude|^h sun|^sun h\b"
    r"|duration|dauer|sunshine|hours|albedo|reflect|^gr\b|\bup(well\w*)?\b|\bnet\b|\buv|\bpar\b"
    r"|\blux\b|illum|\bpv\b|energ|ertrag|yield|power|leistung|temp|\bmv\b"
    r"|^direct radiation|\bbhi\b|^gb h\b|(direct|beam) hor|^(tilt|plane)$|" + PUMP_PATTERN
)
_EXCLUSION_PATTERNS = {
    "temperature": "|".join(
        [
            OTHER_CIRCUIT_PATTERN,
            _OTHER_TEMPERATURE,
            HUMIDITY_PATTERN,
            PUMP_PATTERN,
            _NOT_TEMPERATURE,
        ]
    ),
    "controller": "|".join([HUMIDITY_PATTERN, _NOT_TEMPERATURE]),
    "irradiance": _NOT_IRRADIANCE,
    "flow": OTHER_CIRCUIT_PATTERN + r"|temp|switch|overflow",
    "heat": OTHER_CIRCUIT_PATTERN + r"|ele[ckt]tr|\bpv\b|grid|netz|batt|index|" + PUMP_PATTERN,
    "wind_speed": r"dir|richt|chill|gust|\bboe|\brun\b|rafale|window",
}

# The first matching pattern wins.
NAME_PATTERNS = {
    "shaded": r"shad(e|ing|ow(ed)?\b)(?! ?band)|schatt",
    # Negated names (1 when out of focus) do not match, since they would be read inverted.
    "focus": r"^(?!.*\b(de|un|out|off|not|no)\b).*\b(in)?fo[ck]us",
    "longwave": r"^(?!.*\bout).*(long ?wave|langwell|pyrgeo|\b(lwd?|ir)\b)",
    "tracker_angle": r"tracker",
    "wind_speed": r"wind|\bws( ?\d+ ?m)?\b|\bvent\b|viento|vento",
    "flow": r"flow|durchfluss|volumenstrom|massenstrom|debie?t|caudal|portata|\bvf\b|[mv] ?dot",
    "temp_in": r"inlet|r(u|ue)cklauf|\bt?rl\b|return|eintritt|entree|entrada|retour|retorno"
    r"|ritorno|ingresso|inlaat",
    "temp_out": r"outlet|vorlauf|\bt?vl\b|supply|austritt|sortie|salida|depart|\bida\b|impulsion"
    r"|mandata|uscita|aanvoer|uitlaat|flow temp|\b(t|temp\w*) flow|^flow( c| f| deg ?[cf])?$",
    "temp_air": r"\b(t ?)?air|\b(t ?)?amb|outdoor|outside|aussen|luft|\b(t ?)?au\b|umgebung"
    r"|exteri|\bt? ?ext\b|estern|\baria\b|buiten|dry ?bulb|^t2 ?m\b|temperature 2 ?m",
    "dni": r"\b[db]ni\b|(direct|beam) normal|^gb n\b",
    "poa_direct": r"\bbti\b|poa (direct|beam)|^gb i\b|(direct|beam).*(tilt|plane)",
    "poa_diffuse": r"\bdti\b|poa diffuse|^gd i\b|diffus.*(tilt|plane)",
    "dhi": r"\bdhi\b|dif+us|^gd h\b|sw diff",
    "poa_global": r"\bgti\b|\bpoa\b|tilt|^(?!.*\bhor).*(plane|ebene)|geneigt|inclin|^g i\b",
    "ghi": r"\bghi\b|\bhori?z|\bhor\b|orizzont|global (psp|cm)|^g h\b|short ?wave|sw dwn",
}
_FLUID_INFIX = r"(?: ?(?:[ck]oll?(?:e[ck]tor)?|c|f|fluid|htf|w|water|oil|sf))?"  # As in `Tcol_in`.
# Tried after `NAME_PATTERNS`: `T_I_VL` is an outlet despite its `T_I`.
SYMBOL_PATTERNS = {
    "temp_in": rf"\b(t|te|temp|temperature){_FLUID_INFIX} ?(in|i|fi|ein)\b|\bin temp|cold",
    "temp_out": rf"\b(t|te|temp|temperature){_FLUID_INFIX} ?(out|o|fo|uit)\b|\bout temp|\bhot\b",
    "temp_air": r"\bt ?a\b",
}

# In French, `capteur 2` is as likely the second sensor as the second collector.
_ABSORBER = (
    r"[ck]ol+e[ck]?t|\bt?[ck]ol+\d?\b|\btko\b|absorb|capteur(?! ?\d)|captador|panneau|pannell"
    r"|paneel|solar ?panel|\broof\b|\bdach\b"
)
_TANK = (
    r"tank|stor(e|age)|cylinder|speicher|puffer|buffer|boiler|\bt?sp[ou]\b|\btsp\b|\bt ?st\b"
    r"|ballon|deposito|acumul|accumul|bollitore|serbatoio|\bvat\b|zasobnik|" + _SPEICHER
)
HOT_WATER_PATTERN = r"\bdhw\b|warmwasser|brauchwasser|hot ?water|\bww\b|\becs\b|\bacs\b"
_TANK_HEIGHTS = {
    "temp_tank_middle": r"\bmid(dle|den)?\b|cent(er|re|ro)|mitte|milieu|medio|mezzo",
    "temp_tank_bottom": r"bottom|\bbot\b|\blow(er)?\b|\bbase\b|unten|\bt?spu\b|\bu$|\bbas\b|\binf"
    r"|abajo|\bbajo\b|basso|sotto|onder",
    "temp_tank_top": r"\btop\b|upper|\bhigh\b|oben|\bt?spo\b|\bo$|\bhaut\b|\bsup(eri\w+)?\b|arriba"
    r"|\balto\b|sopra|boven",
}
_OTHER_LOCATION = (
    r"inlet|outlet|return|supply|\bflow|vorlauf|r(u|ue)cklauf|\b[vr]l\b|\b(in|out)\b|room|raum"
    r"|kessel|exhaust|abgas|cpu|irrad|strahl|area|angle|tilt|press|druck|level|volum|power|leistung"
    r"|energ|ertrag|yield|effici|indoor|keller|cellar|basement|" + NAME_PATTERNS["temp_air"]
)
_RELAY = (
    PUMP_PATTERN + r"|\bpwm|output|sortie|salida|uscita|uitgang|\brele|^(r|a|o|rel|out|dig) ?\d"
)
_NOT_RELAY = (
    RUN_TIME_PATTERN + r"|temp|start|count|zahler|mask|mode|manual|\bhand|error|fehler|heat ?pump"
)
# In English a boiler burns fuel; in Dutch and Swiss German it is the tank.
_NOT_TANK = r"\bboiler (temp\w*|water)|heat ?pump|warmepumpe"

TANK_QUANTITIES = ("temp_tank_bottom", "temp_tank_middle", "temp_tank_top")
CONTROLLER_QUANTITIES = ("temp_absorber", *TANK_QUANTITIES, "pump")


@dataclass
class ColumnMapping:
    """The `assigned` column and evidence, or the `unresolved` reason, for each quantity.

    `scale` is the unit and slope of a controller's temperature columns whose header has no unit.
    """

    assigned: dict[str, tuple[Candidate, str]] = field(default_factory=dict)
    unresolved: dict[str, str] = field(default_factory=dict)
    scale: tuple[str, float] = ("degC", 1)

    @property
    def is_controller(self) -> bool:
        return any(name in CONTROLLER_QUANTITIES for name in self.assigned | self.unresolved)

    def get_column(self, *quantities: str) -> Candidate | None:
        """Return the column of the first of these quantities that has one."""
        return next((self.assigned[name][0] for name in quantities if name in self.assigned), None)

    def filter_unused(self, columns: list[Candidate]) -> list[Candidate]:
        used = [column for column, _ in self.assigned.values()]
        return [column for column in columns if column not in used]

    def is_pending(self, quantity: str) -> bool:
        return quantity not in self.assigned and quantity not in self.unresolved

    def mark_unresolved(self, quantity: str, reason: str) -> None:
        self.assigned.pop(quantity, None)
        self.unresolved[quantity] = reason

    def assign_first(self, quantity: str, ranked: list[Candidate], evidence: str) -> None:
        """Assign the first of `ranked` to a pending `quantity`, and mention the others."""
        if ranked and self.is_pending(quantity):
            others = f"; {format_alternatives(ranked[1:])} would also fit" if ranked[1:] else ""
            self.assigned[quantity] = ranked[0], evidence + others

    def assign_best(self, quantity: str, matches: list[Candidate], evidence: str) -> None:
        """Assign the best of `matches`, or mark `quantity` unresolved if they are ambiguous."""
        if not matches or not self.is_pending(quantity):
            return
        # Prefer varying columns, since a constant one may be a setting.
        matches = [column for column in matches if np.ptp(column.values) > 0] or matches
        matches = [column for column in matches if column.matches(SOLAR_LOOP_PATTERN)] or matches
        best = min(matches, key=lambda column: len(column.label))
        others = [column for column in matches if column is not best]
        if all(_is_equivalent(best, other) for other in others):
            self.assign_first(quantity, [best, *others], evidence)
        else:
            self.mark_unresolved(quantity, f"it may be {format_alternatives(matches)}")


def is_excluded_by_name(column: Candidate, kind: str) -> bool:
    """Return whether the name rules out a measurement of `kind`, as `Clearsky GHI` does."""
    return column.matches(f"{_NOT_MEASURED}|{_EXCLUSION_PATTERNS.get(kind, _NOT_MEASURED)}")


def is_pid_time(column: Candidate, columns: list[Candidate]) -> bool:
    """Return whether `Ti` or `Td` is a PID's time constant: it is constant, or beside its `Kp`."""
    gain_label = re.sub(r"\bt ?[idnv]\b", "kp", column.label)
    return gain_label != column.label and (
        np.ptp(column.values) == 0
        or (len(np.unique(column.values)) <= 5 and any(c.label == gain_label for c in columns))
    )


def match_quantity(column: Candidate) -> str | None:
    """Return the quantity that the column's name and unit indicate, or None."""
    for patterns in (NAME_PATTERNS, SYMBOL_PATTERNS):
        matches = [
            quantity
            for quantity, pattern in patterns.items()
            if column.matches(pattern)
            and column.is_compatible(quantity)
            and not is_excluded_by_name(column, _get_quantity_kind(quantity))
        ]
        if matches[:2] == ["temp_in", "temp_out"]:  # Such as `VL-RL`, their difference.
            return None
        if matches:
            return matches[0]
    return None


def is_controller_thermometer(column: Candidate) -> bool:
    """Return whether a column may be a connected temperature input of a controller."""
    if not column.is_compatible("temp_absorber") or is_excluded_by_name(column, "controller"):
        return False
    unit = column.get_unit("temp_absorber")
    if column.matches(_OTHER_LOCATION) or (column.matches(_RELAY) and not unit):
        return False
    is_labeled = unit or column.matches(TEMPERATURE_PATTERN)
    varies = column.values.min() < column.values.max() and not is_binary(column)
    return bool(varies and (is_labeled or (column.values == 0).mean() < 0.2))


def is_numbered_sensor(column: Candidate) -> bool:
    """Return whether a sensor's name is empty or only a channel number."""
    numbered = NUMBERED_SENSOR_PATTERN + r"|^(t|ana|analog|e|ai) ?\d|temp\w* ?\d|capteur ?\d"
    return not column.name or (
        column.matches(numbered) and not is_excluded_by_name(column, "temperature")
    )


def is_relay(column: Candidate) -> bool:
    """Return whether a column may be a pump's state or speed."""
    if not column.is_compatible("pump") or column.matches(f"{_NOT_MEASURED}|{_NOT_RELAY}"):
        return False
    return column.matches(_RELAY) and column.values.min() == 0


def match_sensor_location(column: Candidate) -> str | None:
    """Return the quantity that a sensor's name indicates; `tank` if it gives no height."""
    in_tank = column.matches(f"{_TANK}|{HOT_WATER_PATTERN}") and not column.matches(_NOT_TANK)
    height = next(
        (name for name, pattern in _TANK_HEIGHTS.items() if column.matches(pattern)), None
    )
    if column.matches(_ABSORBER) and not (in_tank and height):
        return "temp_absorber"
    return (height or "tank") if in_tank else None


def format_alternatives(columns: list[Candidate]) -> str:
    return " or ".join(column.name or f"column {column.position}" for column in columns[:8])


def _get_quantity_kind(quantity: str) -> str:
    if quantity.startswith("temp"):
        return "temperature"
    if quantity.startswith("poa") or quantity in ("ghi", "dni", "dhi", "longwave"):
        return "irradiance"
    return quantity


def _is_equivalent(best: Candidate, other: Candidate) -> bool:
    """Return whether `other` extends the name of `best` (`T_out_row2`) or has similar values."""
    if other.label.startswith(f"{best.label} "):
        return True
    return bool(np.isclose(best.get_percentile(), other.get_percentile(), rtol=0.03))
