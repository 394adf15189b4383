import gzip
import io
import json
import re

import highspy
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxgeom.io import FileError, read_points, read_polyhedron

# One model in every format: feed -> a, a -> 2 b, b -> out.
S = np.array([[1.0, -1, 0], [0, 2, -1]])
LOWER, UPPER, NAMES = [0, -5, -np.inf], [4, 5, np.inf], ("feed", "turn", "drain")
MPS = """NAME chain
ROWS
 N cost
 E a
 E b
COLUMNS
 feed a 1 cost 1
 turn a -1 b 2
 drain b -1
RHS
BOUNDS
 UP B feed 4
 LO B turn -5
 UP B turn 5
 FR B drain
ENDATA
"""
LP = """\\ a chain
Minimize
 cost: feed + 0 turn + 0 drain
Subject To
 a: feed - turn = 0
 b: 2 turn - drain = 0
Bounds
 feed <= 4
 -5 <= turn <= 5
 drain free
End
"""
COBRA = {
    "metabolites": [{"id": "a"}, {"id": "b"}],
    "reactions": [
        {"id": "feed", "metabolites": {"a": 1}, "lower_bound": 0, "upper_bound": 4},
        {"id": "turn", "metabolites": {"a": -1, "b": 2}, "lower_bound": -5, "upper_bound": 5},
        {"id": "drain", "metabolites": {"b": -1}, "lower_bound": "-inf", "upper_bound": "inf"},
    ],
}


def sbml(version):
    """With the bounds as fbc's version 2 or 1 states them, or in kinetic laws for version 0."""

    def side(tag, terms):
        cells = "".join(
            f'<speciesReference species="{s}" stoichiometry="{n}" constant="true"/>'
            for s, n in terms
        )
        return f"<listOf{tag}>{cells}</listOf{tag}>" if terms else ""

    reactions = parameters = listed = ""
    for name, column, *limits in zip(NAMES, S.T, LOWER, UPPER, strict=True):
        low, high = (f"{value}".upper() for value in limits)
        terms = [*zip("ab", column, strict=True), ("outside", -1)]
        parameters += f'<parameter id="l{name}" value="{low}" constant="true"/>'
        parameters += f'<parameter id="u{name}" value="{high}" constant="true"/>'
        for operation, value in ("greaterEqual", low), ("lessEqual", high):
            listed += f'<fbc:fluxBound fbc:reaction="R_{name}" fbc:operation="{operation}" '
            listed += f'fbc:value="{value}"/>'
        named = f'fbc:lowerFluxBound="l{name}" fbc:upperFluxBound="u{name}"' * (version == 2)
        law = (
            f'<kineticLaw><listOfLocalParameters><localParameter id="LOWER_BOUND" value="{low}"/>'
            f'<localParameter id="UPPER_BOUND" value="{high}"/>'
            "</listOfLocalParameters></kineticLaw>"
        )
        reactions += (
            f'<reaction id="R_{name}" reversible="true" fast="false" {named}><notes>a</notes>'
            + side("Reactants", [(s, -n) for s, n in terms if n < 0])
            + side("Products", [(s, n) for s, n in terms if n > 0])
            + law * (version == 0)
            + "</reaction>\n"
        )
    species = "".join(
        f'<species id="{name}" compartment="c" boundaryCondition="{str(len(name) > 1).lower()}" '
        'constant="false" hasOnlySubstanceUnits="false"/>'
        for name in ("a", "b", "outside")
    )
    home = "http://www.sbml.org/sbml/level3/version1"
    package = f'xmlns:fbc="{home}/fbc/version{version}" fbc:required="false"' * (version > 0)
    return (
        f'<?xml version="1.0"?>\n<!-- a > b -->\n<sbml xmlns="{home}/core" {package} level="3" '
        f'version="1"><model><listOfSpecies>{species}</listOfSpecies>\n'
        f"<listOfParameters>{parameters}</listOfParameters>\n"
        f"<listOfReactions>{reactions}</listOfReactions>\n"
        + f"<fbc:listOfFluxBounds>{listed}</fbc:listOfFluxBounds>" * (version == 1)
        + "</model></sbml>\n"
    )


def mat(compressed=True, **fields):
    model = {"S": scipy.sparse.csc_array(S), "lb": LOWER, "ub": UPPER} | fields
    stream = io.BytesIO()
    contents = {"chain": model | {"rxns": np.array(NAMES, object)}}
    scipy.io.savemat(stream, contents, do_compression=compressed)
    return stream.getvalue()


FILES = {
    "chain.mps": MPS.encode(),
    "windows.mps": MPS.replace("\n", "\r\n").encode("utf-16"),
    "chain.lp": LP.encode(),
    "chain.json": json.dumps(COBRA).encode(),
    "fbc2.xml": sbml(2).encode(),
    "fbc1.xml": sbml(1).encode(),
    "legacy.sbml": sbml(0).encode(),
    "chain.mat": mat(),
    "plain.mat": mat(False, S=S),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_polyhedron(file, name):
    body = FILES[name]
    for path in file(name, body), file(f"{name}.gz", gzip.compress(body)), file("unnamed", body):
        p = read_polyhedron(path)
        assert p.columns == NAMES and "the objective is ignored" in p.notes
        assert (p.A_eq.toarray() == S).all() and not p.b_eq.any()
        assert (p.A.toarray() == np.r_[np.eye(3), -np.eye(3)]).all()
        assert p.b.tolist() == [*UPPER, *np.negative(LOWER)]
    with pytest.raises(FileError, match="not points"):
        read_points(path)


def test_fixed_mps_with_ranges_markers_and_spaces_in_names(file):
    p = read_polyhedron(
        file(
            "fixed.mps",
            """NAME          FIXED
ROWS
 N  COST
 L  ROW ONE
 E  ROW TWO
COLUMNS
    MARKER    'MARKER'                 'INTORG'
    MY X      ROW ONE            1.0   ROW TWO            2.0
    MARKER    'MARKER'                 'INTEND'
    MY Y      ROW ONE          1e-10
RHS
    RHS       ROW ONE            4.0   ROW TWO            3.0
RANGES
    RNG       ROW ONE            2.5   ROW TWO           -1.0
BOUNDS
 UP BND       MY X               9.0
 MI BND       MY Y
ENDATA
""",
        )
    )
    assert p.columns == ("MY X", "MY Y") and any("integrality" in note for note in p.notes)
    assert p.A.toarray()[:4].tolist() == [[1, 1e-10], [2, 0], [-1, -1e-10], [-2, 0]]
    assert p.b.tolist() == [4, 3, -1.5, -2, 9, np.inf, 0, np.inf] and p.A_eq.shape == (0, 2)


def test_senses_and_coupling_rows_of_a_mat_file(file):
    p = read_polyhedron(file("a.mat", mat(b=[1, 2], csense="EG", C=[[1, 1, 1]], d=7, dsense="L")))
    assert p.A.toarray()[:2].tolist() == [[1, 1, 1], [0, -2, 1]] and p.b[:2].tolist() == [7, -2]
    assert (p.A_eq.toarray() == S[:1]).all() and p.b_eq.tolist() == [1]


def limits(p):
    """Each variable's bounds, and the other rows as lists."""
    dim, rows = len(p.columns), np.c_[p.A.toarray(), p.b].tolist()
    bounds = zip(-p.b[-dim:], p.b[-2 * dim : -dim], strict=True)
    return dict(zip(p.columns, bounds, strict=True)), rows[: -2 * dim]


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_programs_that_highs_writes_are_read_back(tmp_path, suffix):
    rng, path = np.random.default_rng(0), str(tmp_path / f"model.{suffix}")
    for _ in range(20):
        A = rng.integers(-9, 9, (6, 5)) * (rng.random((6, 5)) < 0.6) / 4
        low, high = np.sort(rng.integers(-3, 3, (2, 11)), 0) / 2
        side = rng.integers(4, size=11)
        low, high = np.where(side == 0, -np.inf, low), np.where(side == 1, np.inf, high)
        highs = highspy.Highs()
        highs.silent()
        for j in range(5):
            highs.addCol(1, low[j], high[j], 0, [], [])
        for row, *sides in zip(A, low[5:], high[5:], strict=True):
            highs.addRow(*sides, 5, np.arange(5), row)
        highs.writeModel(path)
        p, x = read_polyhedron(path), rng.normal(size=5)
        slacks = np.r_[p.b - p.A @ x, p.b_eq - p.A_eq @ x, p.A_eq @ x - p.b_eq]
        expected = np.r_[high - np.r_[x, A @ x], np.r_[x, A @ x] - low]
        np.testing.assert_allclose(*(np.sort(s[s < np.inf]) for s in (slacks, expected)))


@pytest.mark.parametrize("indent", ["", " "])
@pytest.mark.parametrize("name", ["name", "OBJSENSE", "RHS", "QSECTION", "ENDATA", "$1", "MAX"])
def test_mps_names_may_be_keywords(file, name, indent):
    for old in "turn", "b", "B":  # a variable, a row and a set of bounds
        text = re.sub(rf"\b{old}\b", name, MPS).replace("\n ", "\n" + indent)
        p = read_polyhedron(file("a.mps", text))
        assert (p.A_eq.toarray() == S).all() and p.b.tolist() == [*UPPER, *np.negative(LOWER)]


@pytest.mark.parametrize("name", ["end", "bin", "st", "max", "free", "inflow", "e1", "x[1,-2]"])
def test_lp_names_may_be_keywords(file, name):
    for old in NAMES:
        text = LP.replace("End", f"General\n {old}\n drain\nEnd").replace(old, name)
        p = read_polyhedron(file("a.lp", text))
        assert (p.A_eq.toarray() == S).all() and p.b.tolist() == [*UPPER, *np.negative(LOWER)]


def mps(rest, rows="", columns=""):
    return f"NAME\nROWS\n N cost\n L c\n{rows}COLUMNS\n x c 2\n{columns}{rest}\nENDATA\n"


def lp(rest):
    return f"Minimize\n x\nSubject To\n{rest}\nEnd\n"


INF = np.inf
GUROBI, OR_TOOLS = "\\ LP format - for model browsing.\n", "\\ Generated by MPModelProtoExporter\n"
# The text, the bounds of x, the other rows, and a word of the note.
DIALECTS = {
    "comments.mps": (mps("RHS $ b\n R c 1D1 $ ten", " N d $ e\n"), (0, INF), [[2, 10]], ""),
    "unnamed sets.mps": (mps("RHS\n c 4\nBOUNDS\n UP x 3\n MI x"), (-INF, 3), [[2, 4]], ""),
    "free.mps": (mps("BOUNDS\n FR B x\n UP B x 3"), (-INF, 3), [[2, 0]], "later"),
    "negative.mps": (mps("BOUNDS\n UP B x -1"), (-INF, -1), [[2, 0]], "negative upper"),
    "empty.mps": (mps("BOUNDS\n UP B x -1\n LO B x 0"), (0, -1), [[2, 0]], ""),
    "bound sets.mps": (mps("BOUNDS\n UP B x 4\n UP C x 1"), (0, 4), [[2, 0]], "BOUNDS sets"),
    "right sides.mps": (mps("RHS\n R c 4\n S c 5"), (0, INF), [[2, 4]], "RHS sets"),
    "ranges.mps": (mps("RANGES\n R c 4\n S c 5"), (0, INF), [[2, 0], [-2, 4]], "RANGES sets"),
    "lazy.mps": (mps("", "LAZYCONS\n G d\n", " x d 3\n"), (0, INF), [[2, 0], [-3, 0]], ""),
    "cuts.mps": (mps("", "USERCUTS\n G d\n", " x d 3\n"), (0, INF), [[2, 0]], "cuts"),
    "integer.mps": (mps("", "", " m 'MARKER' 'INTORG'\n x cost 1\n"), (0, 1), [[2, 0]], "0 to 1"),
    "semi.mps": (mps("BOUNDS\n LO B x 1\n SC B x 2"), (0, 2), [[2, 0]], "semi"),
    "cost.mps": (mps("QSECTION cost\n x x 1\nSOS\nBOUNDS\n UP B x 1e30"), (0, INF), [[2, 0]], ""),
    "constant.lp": (lp("c: 3 x + 2 - x <= 14"), (0, INF), [[2, 12]], ""),
    "range.lp": (lp("1: -1 <= 2x + 1 =< 5"), (0, INF), [[2, 4], [-2, 2]], "'2x' is split"),
    "no terms.lp": (lp("c: >= -1\n0 <= 2\n-x < 3"), (0, INF), [[0, 2], [-1, 3], [0, 1]], ""),
    "lazy.lp": (lp("x <= 9\nLazy Constraints\n x <= 2"), (0, INF), [[1, 9], [1, 2]], ""),
    "cuts.lp": (lp("x <= 9\nUser Cuts\n x <= 2"), (0, INF), [[1, 9]], "cuts"),
    "one line.lp": (
        "max x + [ x^2 ]/2 st x < 9 bounds 3 >= x >= -inf\nend",
        (-INF, 3),
        [[1, 9]],
        "",
    ),
    "binary.lp": (lp("Bounds\n x free\nBinaries\n x"), (0, 1), [], "integrality"),
    "twice.lp": (lp("Bounds\n x <= 1\n x <= 2"), (0, 2), [], "later"),
    "scenario.mps": (mps("SCENARIOS 1\n NAME a\n RHS\n  R c 2"), (0, INF), [[2, 0]], "scenarios"),
    "scenario.lp": (
        lp("x <= 2\n Scenario a \n\n Bounds \n x <= 1"),
        (0, INF),
        [[1, 2]],
        "scenarios",
    ),
    "no scenario.lp": (lp("scenario : x <= 2\nBounds\n x <= 1"), (0, 1), [[1, 2]], ""),
    "gurobi binary.lp": (GUROBI + lp("Bounds\n x <= 5\nBinaries\n x"), (0, 1), [], "Gurobi clips"),
    "gurobi empty.lp": (GUROBI + lp("Bounds\n x <= -2"), (0, -2), [], "lower bound 0"),
    "gurobi twins.lp": (GUROBI + lp("c: x + x <= 1"), (0, INF), [[2, 1]], "merged"),
    "gurobi cost.lp": (lp("x <= 1").replace(" x", " __pwl(x)", 1), (0, INF), [[1, 1]], ""),
    "or-tools.lp": (OR_TOOLS + lp("Bounds\n x <= 4"), (-INF, 4), [], "OR-Tools"),
    "or-tools unused.lp": (f"{OR_TOOLS}\\ Variables : 2\n{lp('')}", (0, INF), [], "left out"),
    "or-tools constant.lp": (lp("Bounds\n 1 <= Constant <= 1"), (0, INF), [], "constant"),
    "pyomo.lp": (
        "\\* Source Pyomo *\\\n" + lp("c: 0 x2 <= 3\nbounds\n 1 <= x2 <= 1"),
        (0, INF),
        [[0, 3]],
        "'x2' is left",
    ),
    "pyomo.mps": (
        mps("RHS\n R e 1", " E e\n", " ONE_VAR_CONSTANT cost 5 e 1\n"),
        (0, INF),
        [[2, 0]],
        "constant",
    ),
    "pulp.lp": (lp("_dummy: __dummy = 0\nz: __dummy <= 1"), (0, INF), [], "constant"),
    "copt.lp": (lp("c: 2 x - Rg_c = 1\n Rg_c <= 3"), (0, INF), [[2, 4], [-2, -1]], "range"),
    "glpk.lp": (
        lp("c: 2 x - ~r_1 = 1\nBounds\n 0 <= ~r_1 <= 3"),
        (0, INF),
        [[2, 4], [-2, -1]],
        "range",
    ),
    "gurobi range.mps": (
        mps("RHS\n R e 4\nBOUNDS\n UP B Rge 3", " E e\n", " x e 1\n Rge e 1\n"),
        (0, INF),
        [[2, 0], [1, 4], [-1, -1]],
        "range",
    ),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_what_other_solvers_read_with_a_note_where_they_disagree(file, name):
    text, bounds, rows, note = DIALECTS[name]
    p = read_polyhedron(file(name, text))
    assert limits(p) == ({"x": bounds}, rows)
    assert note in " ".join(p.notes) if note else p.notes == ("the objective is ignored",)


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ("c: x + Constant <= 3\nBounds\n Constant = 1", None),
        ("Bounds\n Constant = 2", None),
        ("Bounds\n z = 1", "'z' is kept"),
        ("c: x - Rgas = 3", "'Rgas' is kept"),
        ("c: x - Rgc <= 3", None),
        ("c: x - Rgc = 3\nd: x + Rgc <= 9", None),
        ("c: x - Rgc = 3\nGenerals\n Rgc", None),
        ("_dummy: __dummy = 0\nz: __dummy >= 1", None),
    ],
)
def test_variables_of_the_model_are_not_taken_for_a_writers(file, rows, note):
    p = read_polyhedron(file("a.lp", lp(rows)))
    assert len(p.columns) == 2 and (note or "the objective is ignored") in p.notes[0]


@pytest.mark.parametrize("name", ["a-b", "t+1", "f(1,-2)", "2023_a", "p*q", "k:v"])
@pytest.mark.parametrize(
    "head", [GUROBI, "\\Generated by Cardinal Operations\n", "\\ SCIP STATISTICS\n", "\\* m *\\\n"]
)
def test_names_end_at_spaces_if_the_writer_leaves_them_as_they_are(file, head, name):
    p = read_polyhedron(
        file("a.lp", head + LP.partition("\n")[2].replace(" cost", "OBJ").replace("turn", name))
    )
    assert p.columns == ("feed", name, "drain") and (p.A_eq.toarray() == S).all()
    assert "is one name" in p.notes[0]


def test_mps_variables_in_odd_places(file):
    p = read_polyhedron(file("a.mps", mps("", "", " y c 1\n x cost 1\n")))
    assert p.columns == ("x", "y") and "merged" in p.notes[0]
    p = read_polyhedron(file("a.mps", "*" + OR_TOOLS[1:] + mps("BOUNDS\n UP B u 1")))
    assert limits(p)[0] == {"x": (0, INF), "u": (0, 1)}


def formula(body):
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{body}</math>'


def assigned(body, symbol="ufeed", tags=("InitialAssignments", "initialAssignment symbol")):
    rule = f'<{tags[1]}="{symbol}">{formula(body)}</{tags[1].split()[0]}>'
    text = sbml(2).replace('stoichiometry="2.0"', 'id="yield" stoichiometry="2.0"')
    return text.replace("<listOfReac", f"<listOf{tags[0]}>{rule}</listOf{tags[0]}><listOfReac", 1)


def test_formulas_in_sbml_replace_the_stated_numbers(file):
    body = "<apply><divide/><apply><minus/><ci>lturn</ci></apply><cn>2</cn></apply>"
    for text in assigned(body), assigned(body, tags=("Rules", "assignmentRule variable")):
        assert limits(read_polyhedron(file("a.xml", text)))[0]["feed"] == (0, 2.5)
    assert read_polyhedron(file("a.xml", assigned(body, "yield"))).A_eq[1, 1] == 2.5


@pytest.mark.parametrize(
    ("body", "value"),
    [
        ("<apply><plus/>" + "<cn>1</cn>" * 200_000 + "</apply>", 200_000),
        ('<cn type="e-notation"> 1.5 <sep/> 2 </cn>', 150),
        (
            '<semantics><cn type="rational">1<sep/>4</cn><annotation>a</annotation></semantics>',
            0.25,
        ),
        ("<!-- </math> --><cn>3000000000</cn>", 3e9),
        ("<infinity/>", INF),
        ("", 4),
    ],
    ids=["a long sum", "an exponent", "a fraction", "a large real", "infinity", "nothing"],
)
def test_the_values_of_formulas(file, body, value):
    assert limits(read_polyhedron(file("a.xml", assigned(body))))[0]["feed"] == (0, value)


UNREAD = {
    "time.xml": (assigned("<csymbol>lturn</csymbol>"), "initialAssignment of 'ufeed'"),
    "sos.mps": (mps("SOS\n S1 SOS s 1\n x 1"), "SOS constraints"),
    "marker.mps": (mps("", "", " S1 s 'MARKER' 'SOSORG'\n"), "SOS constraints"),
    "indicator.mps": (mps("INDICATORS\n IF c x 1"), "indicator constraints"),
    "quadratic.mps": (mps("QCMATRIX c\n x x 1"), "quadratic constraints"),
    "section.mps": (mps("QSECTION c\n x x 1"), "quadratic constraints"),
    "cone.mps": (mps("CSECTION k 0.0 QUAD\n x"), "conic constraints"),
    "sos.lp": (lp("x <= 1\nSOS\n s: S1:: x:1"), "SOS constraints"),
    "indicator.lp": (lp("c: x = 1 -> y <= 2"), "indicator constraints"),
    "quadratic.lp": (lp("c: x + [ x ^ 2 ] <= 1"), "quadratic constraints"),
    "general.lp": (lp("General Constraints\n g: x = ABS ( y )"), "general constraints"),
    "sine.xml": (assigned("<apply><sin/><cn>1</cn></apply>"), "initialAssignment of 'ufeed'"),
    "circle.xml": (assigned("<ci>ufeed</ci>"), "initialAssignment of 'ufeed'"),
}


@pytest.mark.parametrize("name", UNREAD)
def test_a_feature_that_is_not_read_is_named_and_not_called_damage(file, name):
    with pytest.raises(FileError, match=f"{UNREAD[name][1]} (is|are) not read") as caught:
        read_polyhedron(file(name, UNREAD[name][0]))
    assert "valid" not in str(caught.value)


DAMAGED = {
    "twice.mps": (mps("", "", " x c 3\n"), "line 7.*has a value here already"),
    "section.mps": (mps("OBJSENSE\n MAX\nBOUND\n UP B x 1"), "section 'BOUND'"),
    "right side.lp": (lp("x <= 2 y\n - x <= 1"), "line 4, at 'y'"),
    "heading.lp": (lp("x <= 1").replace("Subject", "Subjekt"), "Subject To"),
    "cut.mps": (MPS[:-12], "truncated"),
    "row.mps": (MPS.replace("drain b", "drain c"), "drain c"),
    "number.mps": (MPS.replace("b 2", "b two"), "two"),
    "bound.mps": (MPS.replace("UP B feed", "UP B food"), "food"),
    "empty.mps": ("NAME\nROWS\n N cost\nCOLUMNS\nRHS\nENDATA\n", "no variables"),
    "cut.lp": (LP[:-12], "truncated"),
    "syntax.lp": (LP.replace("= 0", "= = 0"), "not a valid LP"),
    "unknown.json": (json.dumps(COBRA).replace('{"a": 1}', '{"z": 1}'), "'z', which is not"),
    "bound.json": (json.dumps(COBRA).replace("4}", "null}"), "upper_bound of reaction 'feed'"),
    "twice.json": (json.dumps(COBRA).replace("turn", "feed"), "'feed' occurs twice"),
    "cut.xml": (sbml(2)[:-200], "not a valid SBML"),
    "bound.xml": (sbml(2).replace('id="ufeed"', 'id="other"'), "'ufeed' of 'R_feed'"),
    "number.xml": (sbml(2).replace('"2.0"', '"two"'), "not a finite number|not a valid SBML"),
    "entity.sbml": (sbml(2).replace("<!--", '<!DOCTYPE s [<!ENTITY a "b">]><!--', 1), "entities"),
    "deep.xml": (assigned("<apply><minus/>" * 6000 + "</apply>" * 6000), "limit of 100"),
    "integer.xml": (assigned('<cn type="integer">3000000000</cn>'), "past SBML's limit"),
    "base.xml": (assigned('<cn base="16">10</cn>'), "not a decimal number"),
    "exponent.xml": (assigned('<cn type="e-notation">1<sep/>2.5</cn>'), "not a decimal number"),
    "comma.xml": (sbml(0).replace('"4"', '"1,5"'), "type mismatch"),
    "no value.xml": (sbml(2).replace('value="4"', ""), "upper bound of 'R_feed' is not a number"),
    "wraps.xml": (sbml(2).replace('"2.0"', '"2" denominator="4294967298"'), "below 2\\^31"),
    "flag.xml": (sbml(2).replace('Condition="true"', 'Condition="yes"'), "type mismatch"),
    "two bounds.xml": (sbml(1).replace('"lessEqual"', '"equal"', 1), "conflicting lower bounds"),
    "two values.xml": (sbml(2).replace('id="lturn"', 'id="ufeed"'), "'ufeed' occurs twice"),
    "infinity.lp": (lp("c: x + inf <= 5"), "cannot be told from infinity"),
    "space.lp": (lp("c: my x <= 5"), "cannot hold a space"),
    "digits.lp": (GUROBI + lp("c: 1 + 2 <= 5"), "Gurobi puts no constant here"),
    "cut.mat": (mat()[:-9], "truncated"),
    "tag.mat": (mat(False).replace(b"\x09\0\0\0\x18", b"\xe9\0\0\0\x18"), "not a valid MAT"),
    "short.mat": (mat(lb=[0, 0]), "lb has 2 entries"),
    "hdf.mat": (b"MATLAB 7.3 MAT-file" + bytes(500), "-v7"),
    "huge.mat": (mat(padding=np.zeros(2**20)), "limit"),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_damage_is_named(file, name, monkeypatch):
    monkeypatch.setattr("jaxgeom.io.models.flux.MAX_TEXT_BYTES", 2**20)
    body, message = DAMAGED[name]
    with pytest.raises(FileError, match=message):
        read_polyhedron(file(name, body))
