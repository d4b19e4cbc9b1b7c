"""The plugin in real Octave, between a stand-in for matRad and a mock of the engine.

The last tests use the engine itself.
"""

import json
import re
import shlex
import shutil
import signal
import sys
import urllib.request
from dataclasses import replace

import numpy as np
import psutil
import pytest
import scipy.io

from matrad_invrob.matrad.plugin import plugin_folder
from matrad_invrob.matrad.variables import read_variables
from matrad_invrob.matrad.workspace import load_case, load_weights
from matrad_invrob.patient.case import ErrorSizes
from matrad_invrob.patient.grids import Resampler, structure_voxels
from matrad_invrob.protocol.file import load_protocol
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.study.plans.optimum import optimize
from tests.support import ROOT
from tests.support.octave import (
    AWKWARD,
    DEMO,
    STAND_IN,
    quoted,
    read_until,
    run_octave,
    start_octave,
    survivors,
)

CASE = f"""
grid = struct('x',0:0.1:0.2,'y',[0 1],'z',0,'dimensions',[2 3 1]);
dose = sparse([(1:6)' ones(6,1)]);
dij = struct('ctGrid',grid,'doseGrid',grid,'physicalDose',{{{{dose,2 * dose,3 * dose}}}});
cst = {{0,{quoted(AWKWARD)},'TARGET',{{find([0;1;1])}},struct('Priority',1), ...
       {{matRad_DoseOptimizationFunction()}}}};
pln = struct('numOfFractions',25,'radiationMode','photons','multScen',matRad_ScenarioModel());
"""


class Bench:
    """A folder in which Octave runs, with every path as awkward as can be."""

    def __init__(self, octave, folder):
        self.octave, self.folder = octave, folder
        self.scratch = folder / f"tmp {AWKWARD}"
        self.engine = folder / f"engine {AWKWARD}"
        mock = shlex.join([sys.executable, str(ROOT / "tests" / "support" / "mock_engine.py")])
        self.engine.write_text(f'#!/bin/sh\nexec {mock} "$@"\n')
        self.engine.chmod(0o755)
        answer = {"w": [[1.0], [2.0]], "r": 0.8, "objectives": 3.0, "robustness": "covers 1.6 %"}
        names = np.array(["PTV mean"], dtype=object)
        answer["objectiveNames"] = names
        scipy.io.savemat(folder / "answer.mat", answer)
        optimum = {"value": 7.0, "lowerBound": 6.0, "covered": names}
        scipy.io.savemat(folder / "optimum.mat", answer | optimum)

    def __call__(self, code, how=run_octave, **options):
        environment = {"MOCK_RECORD": self.folder, "MATRAD_INVROB_ENGINE": self.engine}
        return how(
            self.octave, self.folder, CASE + code, TMPDIR=self.scratch, **environment | options
        )

    def words(self, command):
        words = json.loads((self.folder / f"{command}.json").read_text())
        return [re.sub(re.escape(str(self.scratch)) + "/[^/]+/", "", word) for word in words[1:]]


@pytest.fixture
def bench(octave, tmp_path):
    bench = Bench(octave, tmp_path)
    yield bench
    assert not list(bench.scratch.iterdir())


def test_oct2py_174_objects_in_cst_and_pln_reach_the_engine(bench):
    output = bench("""
        [resultGUI,front] = matRad_invRobOptimization(dij,cst,pln,ones(2,1));
        resultGUI = rmfield(resultGUI,'meta'); save -v7 result.mat resultGUI
    """)
    case = load_case(bench.folder / "front-workspace.mat")
    (structure,) = case.structures
    assert (structure.name, structure.voxels.tolist()) == (AWKWARD, [1, 2])
    assert structure.goals[0].parameters[:2] == (45, 56)
    assert case.error_sizes == ErrorSizes(shift_mm=3)
    assert case.checksum == load_case(bench.folder / "pick-workspace.mat").checksum
    assert bench.words("front") == ["workspace.mat", "--out", "front.mat"]

    result = scipy.io.loadmat(bench.folder / "result.mat", simplify_cells=True)["resultGUI"]
    assert (result["r"], result["robustness"]) == (0.8, "covers 1.6 %")
    assert result["wUnsequenced"].tolist() == [1, 2]
    doses = [result[f"physicalDose{end}"].max() for end in ("", "_scen1", "_scen2", "_scen3")]
    assert doses == [8, 8, 24, 16]
    assert "[info] 50 % of \\n Zoë\n[warning] first line %s\n  second line\n" in output
    assert "[info] a table" in output


def test_a_user_of_tcsh_and_a_dij_of_sources_get_their_plan(bench, tcsh):
    (bench.folder / "system.m").write_text(
        "function [status,output] = system(line)\n"  # as MATLAB does, in the user's shell
        f"setenv('TYPED',line); [status,output] = builtin('system','{tcsh} -fc \"$TYPED\"');\n"
    )
    bench("dij.beamNum = 1; matRad_invRobOptimization(dij,cst,pln);")
    assert bench.words("optimize")[0] == "workspace.mat" and not (bench.folder / "1").exists()


def test_the_plain_call_gives_the_optimum_with_matrads_fields(bench):
    bench("""
        pln.propOpt.invRob.robustness = 0.5;
        resultGUI = matRad_invRobOptimization(dij,cst,pln,ones(2,1));
        resultGUI = rmfield(resultGUI,'meta'); save -v7 result.mat resultGUI
    """)
    assert bench.words("optimize")[:-2] == ["workspace.mat", "--robustness=0.5", "--only-cst"]
    assert not read_variables(bench.folder / "optimize-workspace.mat")["pln"]["propOpt"]
    result = scipy.io.loadmat(bench.folder / "result.mat", simplify_cells=True)["resultGUI"]
    assert (result["value"], result["lowerBound"], result["covered"]) == (7, 6, "PTV mean")
    assert result["info"] == {"status": 0, "objective": 7}
    assert result["w"].tolist() == result["wUnsequenced"].tolist() == [1, 2]
    assert result["physicalDose_scen2"].max() == 24


@pytest.mark.parametrize(
    ("options", "outputs", "commands"),
    [
        ("'protocol',struct('grid','dose'),'bounds',[]", "a", "optimize"),
        ("'bounds','PTV>=40'", "a", "front pick"),
        ("'method','exact'", "a", "front pick"),
        ("'tolerance',0.1", "a", "front pick"),
        ("'solver','highs'", "a", "front pick"),
        ("'timeLimit',9", "a", "front pick"),
        ("'protocol',struct('grid','dose'),'timeLimit',9,'tolerance',0.1", "a", "optimize"),
        ("'reoptimize',false", "a", "front pick"),
        ("'goals','matrad','tolerance',0.5,'solver','highs'", "a", "optimize"),
        ("'goals','matrad','timeLimit',9", "a", "front pick"),
        ("'goals','matrad'", "a,b", "front pick"),
    ],
)
def test_the_options_choose_between_the_optimum_and_a_front(bench, options, outputs, commands):
    call = f"[{outputs}] = matRad_invRobOptimization(dij,cst,pln);"
    bench(f"pln.propOpt.invRob = struct({options}); {call}")
    run = [name for name in ("optimize", "front", "pick") if any(bench.folder.glob(f"{name}.json"))]
    assert run == commands.split()
    for flag in ("--goals", "--tolerance", "--solver"):
        assert any(word.startswith(flag) for word in bench.words(run[0])) == (flag[2:] in options)


def test_a_protocol_with_goals_gives_a_pick_from_its_front(bench):
    code = """
        pln.propOpt.invRob = struct('protocol','script.m','robustness',0.5);
        assert(~isfield(matRad_invRobOptimization(dij,cst,pln),'value'));
    """
    bench(code, MOCK_BEHAVIOUR="own goals")
    assert bench.words("front")[:-2] == ["workspace.mat", str(bench.folder / "script.m")]
    assert "--robustness=0.5" in bench.words("pick")


def test_a_front_keeps_the_beams_that_its_setup_error_was_planned_with(bench):
    bench("""
        stf = struct('ray',struct('rayPos_bev',[0 0 0]),'gantryAngle',77);
        pln.propOpt.invRob = struct('setup',[5 5 3],'stf',stf);
        matRad_invRobPlan(matRad_invRobFront(dij,cst,pln),dij);
    """)
    assert "--setup=5,5,3" in bench.words("front")
    saved = read_variables(bench.folder / "pick-workspace.mat", ["stf"])
    assert saved["stf"]["gantryAngle"].item() == 77


def test_options_arrive_word_for_word(bench):
    protocol = bench.folder / f"-{AWKWARD}.toml"
    protocol.touch()
    bench(f"""
        pln.propOpt.invRob = struct('protocol',{quoted(protocol.name)},'method','levels', ...
            'tolerance',0.25,'solver','highs','timeLimit',60,'robustness',[],'shift',[1 2 3]);
        front = matRad_invRobFront(dij,cst,pln);
        matRad_invRobPlan(front,dij,'Robustness',0.5,'reoptimize',true, ...
            'bounds',{{{quoted(AWKWARD + "<=2.6")},'PTV>=40'}});
        ct.cubeHU = {{ones(2,3)}};
        matRad_invRobNavigate(front,dij,ct,'browser',false,'port',8050);
    """)
    assert bench.words("front")[1:-2] == [
        str(protocol),
        *("--method=levels", "--tolerance=0.25", "--solver=highs", "--time-limit=60"),
        "--shift=1,2,3",
    ]
    assert bench.words("pick")[:-2] == [
        *("front.mat", "--robustness=0.5", "--reoptimize"),
        *(f"--bound={AWKWARD}<=2.6", "--bound=PTV>=40", "--workspace=workspace.mat"),
    ]
    assert bench.words("navigate")[1:4] == ["--no-browser", "--port=8050", "--once"]
    assert load_case(bench.folder / "navigate-workspace.mat").ct.shape == (2, 3, 1)
    assert "cst" not in scipy.io.loadmat(bench.folder / "pick-front.mat")


def test_the_options_of_delivery_add_that_command(bench):
    bench("""
        stf = struct('ray',struct('rayPos_bev',[0 0 0]));
        pln.propOpt.invRob = struct('segments',40,'muPerWeight',90,'stf',stf);
        matRad_invRobOptimization(dij,cst,pln);
    """)
    expected = ["optimize.mat", "--segments=40", "--mu-per-weight=90", "--workspace=workspace.mat"]
    assert bench.words("deliver")[:-2] == expected
    assert "stf" in read_variables(bench.folder / "deliver-workspace.mat")
    for options, words in [
        ("'minWeight',20", ["--min-weight=20"]),
        ("'machine','generic'", ["--machine=generic"]),
        ("'deliver',true", []),
    ]:
        bench(f"matRad_invRobPlan(matRad_invRobFront(dij,cst,pln),dij,{options});")
        assert bench.words("deliver")[:-3] == ["plan.mat", *words]


def test_a_protocol_struct_equals_the_same_protocol_as_a_file(bench):
    bench(f"""
        p.uncertainty.relative = 1 / 30;
        p.clustering.enabled = false;
        p.regions = struct('name','Rest-1','of','Body','without',{{{{{quoted(AWKWARD)},'B'}}}});
        p.objective = struct('structure','Rest-1','minimize','mean');
        p.constraint = struct('structure',{{'A','B'}},'min',{{40,[]}},'max',{{Inf,int32(20)}});
        pln.propOpt.invRob.protocol = p;
        matRad_invRobFront(dij,cst,pln);
    """)
    (bench.folder / "same.toml").write_text(
        f"""
        uncertainty = {{ relative = {1 / 30} }}
        regions.Rest-1 = {{ of = ["Body"], without = [{json.dumps(AWKWARD)}, "B"] }}
        objective = [{{ structure = "Rest-1", minimize = "mean" }}]
        constraint = [{{ structure = "A", min = 40, max = inf }}, {{ structure = "B", max = 20 }}]
        """
    )
    written = load_protocol(bench.folder / "front-protocol.json")
    assert written == load_protocol(bench.folder / "same.toml")


def test_a_front_may_be_a_file(bench):
    bench("""
        matRad_invRobPlan('answer.mat',dij,'workspace','script.m');
        front = matRad_invRobFront(dij,cst,pln);
        save -v7 kept.mat front
        matRad_invRobNavigate('kept.mat',dij);
    """)
    given = [str(bench.folder / "answer.mat"), f"--workspace={bench.folder / 'script.m'}"]
    assert bench.words("pick")[:3] == [*given, "--workspace=workspace.mat"]
    assert bench.words("navigate")[:3] == ["front.mat", "--once", "--workspace=workspace.mat"]


@pytest.mark.parametrize(
    ("behaviour", "message"),
    [
        ("refuse", '[error] front.mat: "Rücken" 100%d\nand how to mend it'),
        ("crash", "[error] The engine ended with status 139. Is there enough memory?\nSegm"),
        ("decline", "[error] No plan was accepted."),
    ],
)
def test_a_failure_of_the_engine_comes_through_matrad_config(bench, behaviour, message):
    code = "matRad_invRobNavigate(load('answer.mat'),dij,'workspace','script.m');"
    assert message in bench(code, fails=True, MOCK_BEHAVIOUR=behaviour)


def test_mistakes_are_named_before_the_engine_runs(bench):
    mistakes = {
        "pln.propOpt.invRob.tolerence = 1; matRad_invRobFront(dij,cst,pln)": "option 'tolerence'",
        "pln.propOpt.invRob = 'a.toml'; matRad_invRobFront(dij,cst,pln)": "must be one struct",
        "pln.propOpt.invRob = struct('robustness',80); matRad_invRobOptimization(dij,cst,pln)": (
            "'robustness' must be a number from 0 to 1"
        ),
        "pln.propOpt.invRob = struct('goals','cst'); matRad_invRobFront(dij,cst,pln)": (
            "'goals' must be 'matrad'"
        ),
        "matRad_invRobFront(cst,dij,struct())": "order of the arguments",
        "matRad_invRobPlan('answer.mat',dij,0.8)": "pairs of a name and a value",
        "matRad_invRobPlan('absent.mat',dij)": "absent.mat cannot be read",
        "matRad_invRobPlan('answer.mat',dij)": "Name it with the option 'workspace'",
        "matRad_invRobPlan(dij,'answer.mat')": "Expected a front",
        "matRad_invRobPlan(struct('w',ones(3,1)),dij)": "3 beamlets, but dij has 2",
        "matRad_invRobPlan('answer.mat',dij,'segments',9)": "as the option 'stf'",
        "dij.beamNum = 1:3; matRad_invRobOptimization(dij,cst,struct())": "beamNum has 3 entries",
    }
    output = bench("".join(f"try, {code}; catch e, disp(e.message); end\n" for code in mistakes))
    errors = [line for line in output.splitlines() if line.startswith("[error]")]
    for error, expected in zip(errors, mistakes.values(), strict=True):
        assert expected in error
    assert not list(bench.folder.glob("*.json"))


def test_progress_is_live_and_ctrl_c_ends_the_engine(bench):
    with bench("matRad_invRobFront(dij,cst,pln);", start_octave, MOCK_BEHAVIOUR="hang") as process:
        engine = psutil.Process(int(read_until(process, "[info] waiting as").split()[-1]))
        (folder,) = bench.scratch.iterdir()
        assert folder.stat().st_mode & 0o077 == 0
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=60)
    assert not engine.is_running()


def test_the_engine_ends_with_an_octave_that_is_killed(octave, tmp_path):
    bench = Bench(octave, tmp_path)
    with bench("matRad_invRobFront(dij,cst,pln);", start_octave, MOCK_BEHAVIOUR="hang") as process:
        engine = psutil.Process(int(read_until(process, "[info] waiting as").split()[-1]))
        process.kill()
    assert not survivors([engine], patience=20)


def test_on_windows_the_hinted_engine_gets_its_full_path(bench):
    (bench.folder / "ispc.m").write_text("function is = ispc()\nis = true;\nend\n")
    program = bench.folder / "env" / "matrad-invrob.exe"
    program.parent.mkdir()
    bench.engine.rename(program)
    output = bench("""
        try, matRad_invRobSetup('absent'); catch e, disp(e.message); end
        engine = matRad_invRobSetup('env/matrad-invrob'); disp(['is ' engine.command{1}]);
    """)
    assert r"matRad_invRobSetup('invrob-env\Scripts\python.exe')" in output
    assert f"is {program}\n" in output


def test_an_older_matlab_saves_with_compression(bench):
    (bench.folder / "save.m").write_text("""function save(name,~,variable,varargin)
        assert(~any(strcmp(varargin,'-nocompression')));
        saved = evalin('caller',variable);
        builtin('save',varargin{:},name,'-struct','saved');
    end""")
    config = (STAND_IN / "MatRad_Config.m").read_text().replace("isOctave = true", "isOctave = 0")
    (bench.folder / "MatRad_Config.m").write_text(config)
    bench("matRad_invRobFront(dij,cst,pln);")
    assert (bench.folder / "front-workspace.mat").read_bytes().startswith(b"MATLAB 5.0")


def test_setup_says_how_to_install_and_then_keeps_the_engine_it_is_given(bench):
    output = bench(
        f"""
        try, matRad_invRobSetup(); catch e, disp(e.message); end
        matRad_invRobSetup({quoted(bench.engine.name)});
        cd ..; engine = matRad_invRobSetup(); disp(engine.command{{1}});
        """,
        MATRAD_INVROB_ENGINE="/absent/python",
    )
    assert "/absent/python does not run the engine" in output
    assert f'-m pip install "{plugin_folder().parent}"' in output
    assert "[info] Using matrad-invrob 9.9" in output and f"\n{bench.engine}\n" in output


def test_setup_finds_the_engine_of_the_installation_it_came_with(bench):
    prefix = bench.folder / "env"
    installed = prefix / "lib/python3.11/site-packages/matrad_invrob/octave"
    (prefix / "bin").mkdir(parents=True)
    bench.engine.rename(prefix / "bin/matrad-invrob")
    shutil.copytree(plugin_folder(), installed)
    output = bench(f"addpath({quoted(installed)}); matRad_invRobSetup();", MATRAD_INVROB_ENGINE="")
    assert f"9.9: {prefix}/bin/matrad-invrob" in output


def test_the_plugin_uses_no_syntax_that_only_octave_has(bench):
    files = sorted(plugin_folder().rglob("*.m"))
    code = "".join(f"__parse_file__({quoted(file)});\n" for file in files)
    (bench.folder / "bad.m").write_text("x = 1 != 2;\n")
    (bench.folder / "+DoseEngines").mkdir()
    for file in files:  # the parser looks up the classes of matRad that ours derive from
        for package, name in re.findall(r"^classdef \w+ < (\w+\.)?(\w+)", file.read_text("ascii")):
            stub = bench.folder / ("+DoseEngines" if package else "") / f"{name}.m"
            stub.write_text(f"classdef {name} < handle\nend\n")
    output = bench(
        f"warning('on','Octave:language-extension');\n{code}__parse_file__('bad.m'); warning off"
    )
    assert set(re.findall(r"language extension.*?(\w+\.m)", output)) == {"bad.m"}
    # The parser lets these pass without a word.
    unnoticed = r'#|"|\b(end(if|for|while|function|switch|_\w+)|unwind_protect|printf|until)\b|\)\('
    for file in files:
        text = file.read_text(encoding="ascii")
        bare = re.sub(r"(?<![\w)\]}.'])'(?:[^'\n]|'')*'|%.*", "", text)
        assert not re.findall(unnoticed, bare), file.name


@pytest.fixture(scope="module")
def planned(octave, tmp_path_factory):
    """What the real engine and the plugin make of the demo case, with an awkward name in it."""
    folder = tmp_path_factory.mktemp("planned")
    name = quoted(AWKWARD)
    output = run_octave(
        octave,
        folder,
        f"""
        load({quoted(DEMO)}); cst{{3,2}} = {name};
        protocol.uncertainty.relative = 0.03;
        protocol.objective = struct('structure',{name},'minimize','mean');
        protocol.constraint = struct('structure','PTV','min',45,'max',56);
        pln.propOpt.invRob = struct('protocol',protocol,'tolerance',0.2,'robustness',0.5, ...
            'bounds',[{name} '<=20']);
        [resultGUI,front] = matRad_invRobOptimization(dij,cst,pln);
        assert(resultGUI.objectiveNames{{1}},[{name} ' mean']);
        w = resultGUI.w; save -v6 plan.mat -struct resultGUI w r highestDose hotSpot
        save -v7 kept.mat front

        save -binary 'Zoë.mat' dij cst pln
        bare = rmfield(front,{{'cst','pln'}}); bare.workspace = {{'/moved/away/Zoë.mat'}};
        save -v7 bare.mat -struct bare
        again = matRad_invRobPlan('bare.mat',dij,'robustness',0.5,'bounds',[{name} '<=20']);
        assert(again.w,w,1e-9);

        try, matRad_invRobPlan(front,dij,'bounds',[{name} '<=0']); catch e, disp(e.message); end
        dij.physicalDose{{1}} = 1.01 * dij.physicalDose{{1}};
        try, matRad_invRobPlan(front,dij); catch e, disp(e.message); end
        try, matRad_invRobPlan('bare.mat',dij); catch e, disp(e.message); end
        """,
    )
    return scipy.io.loadmat(folder / "plan.mat", squeeze_me=True), output, folder


def test_the_real_engines_plan_keeps_its_bounds_at_its_level(planned):
    plan, output, _ = planned
    case = load_case(DEMO)
    cube = Resampler(case.dose_grid, case.ct_grid).apply(case.dose @ plan["w"]) * case.fractions
    target = cube[case.structures[0].voxels]
    assert plan["r"] >= 0.5 - 1e-9
    assert target.min() * (1 - 0.03 * plan["r"]) >= 45 - 1e-6
    assert target.max() * (1 + 0.03 * plan["r"]) <= 56 + 1e-6
    assert plan["highestDose"] == pytest.approx(cube.max())
    assert f"Highest dose: {plan['hotSpot']}" in output
    assert "Proved gap" in output and "Wrote" not in output and "is taken from" not in output


def test_the_real_engine_refuses_an_unmeetable_wish_and_another_dij(planned):
    wish, *others = planned[1].split("[error]")[1:]
    assert "What can be had" in wish and AWKWARD in wish
    assert len(others) == 2 and all("checksum differs" in error for error in others)


@pytest.fixture(scope="module")
def from_cst(octave, tmp_path_factory):
    """What they make of the demo's own goals, with a constant RBE that only pln states."""
    folder = tmp_path_factory.mktemp("from_cst")
    output = run_octave(
        octave,
        folder,
        f"""
        load({quoted(DEMO)}); pln.bioModel = struct('model','constRBE','RBE',1.2);
        function result = planned(dij,cst,pln,varargin)
            pln.propOpt.invRob = struct(varargin{{:}});
            result = rmfield(matRad_invRobOptimization(dij,cst,pln),'meta');
        end
        file = fopen('settings.toml','w'); fputs(file,'grid = "dose"'); fclose(file);
        plain = planned(dij,cst,pln,'protocol','settings.toml');
        robust = planned(dij,cst,pln,'protocol','settings.toml','robustness',0.5);
        bounded.constraint = struct('structure','PTV','min',45,'max',56);
        own = planned(dij,cst,pln,'protocol',bounded);
        both = planned(dij,cst,pln,'protocol',bounded,'goals','matrad');
        ranked.grid = 'dose';
        ranked.constraint = struct('structure','PTV','rank',{{1,2}}, ...
            'min_mean',{{50,[]}},'max_mean',{{[],40}});
        sheet = planned(dij,cst,pln,'protocol',ranked,'timeLimit',600);

        pln.propOpt.invRob = struct('goals','matrad','protocol','settings.toml','tolerance',0.5);
        [home,front] = matRad_invRobOptimization(dij,cst,pln);
        save -v7 kept.mat front
        picked = matRad_invRobPlan('kept.mat',dij,'robustness',0.5).r; home = home.w;
        save -v7 out.mat plain robust own both sheet home picked

        planned(dij,cst,pln,'protocol','settings.toml','tolerance',0.9);
        pln.bioModel = 'none'; dij.RBE = 1.1;
        planned(dij,cst,pln,'protocol','settings.toml');
        pln.bioModel = 'MCN';
        try, planned(dij,cst,pln); catch e, disp(e.message); end
        """,
    )
    return scipy.io.loadmat(folder / "out.mat", simplify_cells=True), output, folder


@pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
def test_the_real_engine_gives_the_optimum_unless_the_protocol_has_goals(from_cst):
    plain, robust, own, both = map(from_cst[0].get, ["plain", "robust", "own", "both"])
    best = optimize(replace(load_case(DEMO), rbe=1.2), Protocol(grid="dose"))
    assert plain["value"] == pytest.approx(best.value, rel=1e-3)
    assert 0.999 * plain["value"] <= plain["lowerBound"] <= plain["value"] < robust["value"]
    assert (plain["r"], robust["r"]) == (0, 0.5)
    assert not len(plain["covered"]) and any("PTV" in goal for goal in robust["covered"])
    assert "value" not in own and "value" in both


def test_the_real_engine_gives_a_sheet_its_plan_though_a_criterion_is_missed(from_cst):
    case = replace(load_case(DEMO), rbe=1.2)
    dose = case.fractions * case.rbe * case.dose @ from_cst[0]["sheet"]["w"]
    assert 50 - 1e-6 <= dose[structure_voxels(case, "PTV", "dose")].mean() <= 50 * 1.031
    assert "PTV mean <= 40 Gy, rank 2: Missed by 1" in from_cst[1]


def test_matrad_353_an_rbe_that_dij_lacks_still_gives_its_cube(from_cst):
    for result in (from_cst[0]["plain"], from_cst[0]["own"]):
        assert result["RBExDose"] == pytest.approx(1.2 * result["physicalDose"])


def test_the_front_of_matrads_goals_opens_at_the_optimum_and_can_be_kept(from_cst):
    saved = from_cst[0]
    assert saved["home"] == pytest.approx(saved["plain"]["w"], abs=1e-6)
    assert saved["picked"] >= 0.5 - 1e-9


def test_the_engines_advice_comes_in_the_plugins_words(from_cst):
    notes, refusal = from_cst[1].split("[error]")
    assert notes.count("use pln.propOpt.invRob.goals = 'matrad'.") == 1
    assert notes.count("pln optimises physical dose") == 1
    assert '"MCN"' in refusal and "pln.propOpt.invRob.protocol.quantity = 'physical'" in refusal


@pytest.mark.parametrize("source", ["planned", "from_cst"])
def test_the_plan_accepted_in_the_real_navigator_comes_back(octave, source, request, tmp_path):
    kept = request.getfixturevalue(source)[2] / "kept.mat"
    code = f"""
        load({quoted(DEMO)});
        resultGUI = matRad_invRobNavigate({quoted(kept)},dij,ct,'browser',false);
        w = resultGUI.w; save -v6 accepted.mat w
    """
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with start_octave(octave, tmp_path, code) as process:
        try:
            address = re.search(r"http://127\.0\.0\.1\S+", read_until(process, "http://"))[0]

            def post(route, **message):
                body, kind = json.dumps(message).encode(), {"Content-Type": "application/json"}
                request = urllib.request.Request(f"{address}api/{route}", body, kind)
                with direct.open(request, timeout=60) as answer:
                    return json.load(answer)

            frame = post("act", action="visit", plan=1, plane="axial", index=6)
            post("end", accept=True, serial=frame["serial"])
            output, _ = process.communicate(timeout=60)
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0, output
    stored = read_variables(kept)["front"]["w"][:, 1]
    assert load_weights(tmp_path / "accepted.mat") == pytest.approx(stored, abs=1e-9)
    assert not list((tmp_path / "tmp").iterdir())
