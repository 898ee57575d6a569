"""What a column means, under the names that people and programs give it."""

import difflib
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

ASK = (
    "say what the columns are, for instance columns='x y z radius' or columns='x y diameter', "
    "with _ for one to skip"
)
LENGTHS = ("x", "y", "z", "radius", "diameter", "x2", "y2", "z2", "length")
NUMERIC = (*LENGTHS, "dx", "dy", "dz", "conductivity")  # every cell of these must be a number
SEVERAL = ("kind", "shape", "turn", "block")  # a file may have any number of these

_UNIT = re.compile(r"[(\[](.*?)[)\]]|[_/ ](?:in )?([nuµμmck]?m|px|pixels?|microns?)$")
_FILLER = (
    r"particle|sphere|disc|disk|position|pos|cent(er|re|roid)|coord(inate)?s?|location|(?<!b)loc"
)
_COMPUTED = "[cdfv]"  # LAMMPS's prefixes for computes, custom properties, fixes and variables
# Where a file has several names of one role, the earliest pattern wins.
_ROLES = {
    **{
        axis: (rf"[cp]?{axis}[c0]?|points?{k}", f"{axis}u", f"{axis}m")
        for k, axis in enumerate("xyz")
    },
    "radius": ("r|rad|radius|radii", f"({_COMPUTED}|eq|equiv(alent)?)(rad|radius)"),
    "diameter": ("d|dia|diam|diameters?", f"({_COMPUTED}|eq|equiv(alent)?)(dia|diam|diameter)"),
    "area": ("area",),
    "volume": ("vol|volume",),
    "conductivity": ("(thermal|electric(al)?)?conductivity|cond", f"{_COMPUTED}cond(uctivity)?"),
    "kind": ("type|typelabel|species|element|phase|matid|material",),
    "id": ("id|identifier|atomid|spotid",),
    "frame": ("frame(no|number|index|id)?", "timestep|snapshot", "slice"),
    "time": ("t|time|step|iter|iteration",),
    "aspect": ("ar|(ellipse)?aspect(ratio)?",),
    "shape": (
        rf"({_COMPUTED}|aspherical)?shape[xyz\d]?|semiax[ie]s[xyzabc\d]?|r[xyz]|radius[xyz]"
        r"|(ellipse)?(semi)?(major|minor)(axis)?(length)?|axis(major|minor)length",
    ),
    "turn": (
        rf"quat[wijk]|{_COMPUTED}?(orient(ation)?s?|quat(ernion)?s?)[xyzw\d]?|angle"
        rf"|{_COMPUTED}q[xyzw\d]?|q[xyzw\d]",  # a lone q is a charge
    ),
    "block": (rf"{_COMPUTED}?block(iness)?[12]|superquadricroundness(phi|theta)?",),
}
# What says nothing of a particle's place, shape or material. Any other column that is not read
# gets a warning.
_HARMLESS = re.compile(
    r"|skip|unnamed\d*|index|n|no|number|labels?|name|notes?|comments?|remarks?|tags?|proc|procp1|selection"
    r"|(clump|mol|molecule|track|body|cluster)(id|identifier)?|mass(es)?|density|q|(initial)?charges?"
    r"|[xyz](s|su)|i[xyz]|[rgb]|red|green|blue|colou?r[rgb012]?|transparency|quality|visibility"
    r"|(v|vel|velo|velocity|velocities|f|forces?|omega|angmom|tq|torque|mu|dipoles?|momenta|spin"
    r"|angular(velocity|momentum)|displacements?|periodicimage|(initial)?magmoms?)([xyz012]|magnitude)?"
    r"|[cfv]?(pe|ke|epot|ekin|(potential|kinetic|total)?energy|energies|temp(erature)?|stress\w*)"
    # The measurements of ImageJ and TrackMate on grey values and outlines.
    r"|mean|stddev|mode|min|max|median|skew|kurt|(raw)?intden|(min|max)thr|perim(eter)?|b[xy]"
    r"|circ(ularity)?|round|solidity|(min)?feret(x|y|angle)?|[xy]start|ch|count"
    r"|(mean|median|min|max|total|std)intensity(ch\d+)?|(contrast|snr)(ch\d+)?|manualspotcolor"
)
_SECOND_END = re.compile(r"[xyz][12]|(start|end)[xyz]|[xyz]end|len(gth)?")
_SPELLINGS = ("radius", "diameter", "conductivity")
_TYPO_LIKENESS = 0.82  # about one wrong letter in six


class Vocabulary(NamedTuple):
    """The columns of one kind of table."""

    noun: str  # for what its rows describe
    ask: str  # tells the user how to name the columns
    role: Callable[[str], str | None]  # of one name; it finds the header by x and y
    roles: Callable[[Sequence[str]], dict[int, str]]  # of the columns that are to be read
    ambiguities: Callable[[Sequence[str], dict[int, str]], list[str]]


def without_unit(name: str) -> str:
    return _UNIT.sub("", name.strip().lower())


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(_FILLER, "", without_unit(name)))


def _match(name: str) -> tuple[str | None, int]:
    if re.fullmatch(r"c_diameter\[[123]\]", name):  # those of an ellipsoid
        return "shape", 0
    if re.fullmatch(r"q\[\d\]", name):
        return "turn", 0
    bare = _bare(name)
    for role, patterns in _ROLES.items():
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(pattern, bare):
                return role, rank
    return None, 0


def role(name: str) -> str | None:
    return _match(name)[0]


def _red(names: Sequence[str]) -> int | None:
    """The place of the R that goes with a G and a B."""
    bare = [_bare(name) for name in names]
    if not {"r", "g", "b"} <= set(bare):
        return None
    reds = [k for k, name in enumerate(bare) if name == "r"]
    return min(reds, key=lambda k: abs(k - bare.index("g")))


def roles(names: Sequence[str]) -> dict[int, str]:
    """The role of each column that is to be read."""
    red, matches = _red(names), [_match(name) for name in names]
    found: dict[int, str] = {}
    for wanted in _ROLES:
        ranked = sorted(
            (rank, k) for k, (own, rank) in enumerate(matches) if own == wanted and k != red
        )
        if wanted in NUMERIC and len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
            first, second = (names[k] for _, k in ranked[:2])
            raise ValueError(f"both {first!r} and {second!r} could be the column {wanted}; {ASK}")
        found |= {k: wanted for _, k in (ranked if wanted in SEVERAL else ranked[:1])}
    return found


def _roles_with_axes(names: Sequence[str]) -> dict[int, str]:
    if not {"x", "y"} <= set((found := roles(names)).values()):
        raise ValueError(f"columns must name x and y, got {list(names)}")
    has_width = any(_bare(name) == "width" for name in names)  # ImageJ's bounding rectangle
    pattern = r"(?<![a-z])z(s|su)?(?![a-z])|depth" + ("" if has_width else "|height")
    strays = [n for n in names if role(n) is None and re.search(pattern, n.lower())]
    if strays and "z" not in found.values():
        raise ValueError(f"the column {strays[0]!r} may or may not be the coordinate z; {ASK}")
    return found


def require_one_unit(units: Sequence[str]) -> None:
    def spelt(unit: str) -> str:
        unit = re.sub(r"\^?[23²³]$", "", re.sub("[µμ]", "u", unit.strip("()[] ").lower()))
        return re.sub("^pixels?$", "px", re.sub("^micro(n|met(er|re))s?$", "um", unit))

    if len(distinct := sorted({spelt(unit) for unit in units} - {""})) > 1:
        raise ValueError(
            f"its lengths are in different units ({', '.join(distinct)}); convert them to one"
        )


def unit_of(name: str) -> str:
    found = _UNIT.search(name.lower())
    return (found[1] or found[2] or "") if found else ""


def measures(found: dict[int, str]) -> list[int]:
    """The columns that must share one unit of length."""
    sized = {"radius", "diameter"} & set(found.values())
    wanted = LENGTHS if sized else (*LENGTHS, "volume" if "z" in found.values() else "area")
    return [k for k, own in found.items() if own in wanted]


def ambiguities(names: Sequence[str], found: dict[int, str]) -> list[str]:
    """Notes on the columns that are neither read nor known to be harmless."""
    notes, unknown = [], []
    rectangle = {"width", "height"}  # together they are ImageJ's bounding rectangle
    rectangle = rectangle if rectangle <= set(map(_bare, names)) else set()
    for name in names:
        if role(name) is None and not (_is_harmless(name) or _bare(name) in rectangle):
            close = difflib.get_close_matches(_bare(name), _SPELLINGS, 1, _TYPO_LIKENESS)
            if close and close[0] not in found.values():
                notes.append(f"the column {name!r} is skipped; did you mean {close[0]!r}?")
            else:
                unknown.append(name)
    if unknown:
        hint = "name them _ with columns= if they do not matter"
        if any(_SECOND_END.fullmatch(_bare(name)) for name in unknown):
            hint = "they may describe fibres, which fe.read_fibres reads"
        listed = ", ".join(map(repr, unknown[:20]))
        notes.append(f"the columns {listed} mean nothing here and are skipped; {hint}")
    return notes


def _is_harmless(name: str) -> bool:
    plain = re.sub(r"[\W_]", "", without_unit(name))
    return any(_HARMLESS.fullmatch(each) for each in (plain, _bare(name) or plain))


PARTICLES = Vocabulary("particles", ASK, role, _roles_with_axes, ambiguities)
