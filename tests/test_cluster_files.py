"""What can be checked of ``cluster/`` without a cluster."""

import importlib.resources
import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import pytest
import typer
import yaml

from dist_strme.cli.main import app
from dist_strme.cli.options import given
from dist_strme.launch.ray import internals
from dist_strme.settings import SPECS, Settings

ROOT = Path(__file__).parents[1]
CLUSTER = ROOT / "cluster"
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


def parsed(arguments):
    """The subcommand and its checked values, from the real command line, which runs nothing here."""
    name, *rest = arguments
    values = typer.main.get_command(app).commands[name].make_context(name, rest).params
    Settings.from_mapping(given({key: value for key, value in values.items() if key in SPECS}))
    return name, values


def parsed_line(line):
    program, *arguments = shlex.split(line)
    assert program == "dist-strme"
    return parsed(arguments)


def test_the_parser_used_here_refuses_a_wrong_command():
    with pytest.raises(Exception, match="--wrokers"):
        parsed(["train", "data", "--wrokers", "2"])


def test_the_launcher_file_meets_rays_schema_and_its_commands_parse():
    from ray.scripts.scripts import start

    text = (CLUSTER / "ray-aws.yaml").read_text()
    config = yaml.safe_load(text)
    schema = importlib.resources.files("ray") / "autoscaler" / "ray-schema.json"
    jsonschema.validate(config, json.loads(schema.read_text()))
    assert config["head_node_type"] in config["available_node_types"]
    for role in ("head", "worker"):
        words = shlex.split(config[f"{role}_start_ray_commands"][-1])
        assert words[:2] == ["ray", "start"]
        assert start.make_context("start", words[2:]).params["head"] == (role == "head")
    assert [parsed_line(line)[0] for line in re.findall(r"'(dist-strme .*)'", text)] == ["doctor", "train"]


def test_the_ray_job_asks_for_the_gpus_that_its_command_uses():
    job = yaml.safe_load((CLUSTER / "rayjob.yaml").read_text())
    assert (job["apiVersion"], job["kind"]) == ("ray.io/v1", "RayJob")
    assert set(yaml.safe_load(job["spec"]["runtimeEnvYAML"])) == {"env_vars"}
    cluster = job["spec"]["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert f"ray[default]=={cluster['rayVersion']}" in (CLUSTER / "Dockerfile").read_text()

    [group] = cluster["workerGroupSpecs"]
    pods = [cluster["headGroupSpec"]["template"]["spec"], group["template"]["spec"]]
    for pod in pods:
        mounted = {mount["name"] for mount in pod["containers"][0]["volumeMounts"]}
        assert mounted == {volume["name"] for volume in pod["volumes"]}
    gpus = group["replicas"] * int(pods[1]["containers"][0]["resources"]["limits"]["nvidia.com/gpu"])
    name, values = parsed_line(job["spec"]["entrypoint"])
    assert (name, int(values["workers"]), values["device"]) == ("train", gpus, "cuda")


def test_the_image_copies_files_that_exist_and_its_command_parses():
    lines = (CLUSTER / "Dockerfile").read_text().splitlines()
    copied = [name for line in lines if line.startswith("COPY") for name in line.split()[1:-1]]
    assert {"pyproject.toml", "dist_strme"} <= set(copied)
    assert all((ROOT / name).exists() for name in copied)
    assert parsed_line(shlex.join(json.loads(lines[-1].removeprefix("CMD"))))[0] == "doctor"


@pytest.mark.parametrize("script", ["slurm.sh", "torchrun.sh"])
def test_shellcheck_accepts(script):
    check = subprocess.run(
        ["shellcheck", CLUSTER / script], env={"PATH": PATH}, capture_output=True, text=True
    )
    assert check.returncode == 0, check.stdout


@pytest.fixture
def run_script(tmp_path):
    """Runs a script with stand-ins for the programs that it calls, each of which records its arguments."""

    def run(script, arguments, programs, **variables):
        for name, body in programs.items():
            (tmp_path / name).write_text(f'#!/bin/bash\nprintf "%s\\n" "$@" > "$0.arguments"\n{body}\n')
            (tmp_path / name).chmod(0o755)
        environment = {"PATH": f"{tmp_path}{os.pathsep}{PATH}", **variables}
        code = subprocess.run([CLUSTER / script, *arguments], env=environment, capture_output=True).returncode
        return code, {path.stem: path.read_text().splitlines() for path in tmp_path.glob("*.arguments")}

    return run


def test_the_torchrun_script_passes_commands_that_parse(run_script):
    from torch.distributed.run import get_args_parser

    code, calls = run_script("torchrun.sh", ["first", "2", "1", "my data", "run"], {"torchrun": ""})
    options = get_args_parser().parse_args(calls["torchrun"])
    assert (code, options.module, options.training_script, options.node_rank) == (0, True, "dist_strme", 1)
    name, values = parsed(options.training_script_args)
    assert (name, list(values["data"]), values["workers"]) == ("train", ["my data"], None)


SLURM = {
    "SLURM_JOB_NUM_NODES": "2",
    "SLURM_GPUS_ON_NODE": "4",
    "SLURM_JOB_NODELIST": "n[1-2]",
    "SLURM_JOB_ID": "7",
}
HOSTS = {"scontrol": "echo n1; echo n2"}
RUNS_THE_COMMAND = {"srun": 'while [[ $1 != -- ]]; do shift; done; shift; "$@"'}


def test_the_slurm_script_passes_commands_that_parse(run_script):
    from ray.scripts.scripts import start
    from ray.scripts.symmetric_run import symmetric_run

    programs = HOSTS | RUNS_THE_COMMAND | {"dist-strme": ""}
    code, calls = run_script("slurm.sh", ["data", "s3://bucket/run"], programs, **SLURM)
    name, values = parsed(calls["dist-strme"])
    assert (code, name, int(values["workers"]), values["address"]) == (0, "train", 8, "n1:6379")
    assert calls["scontrol"][0] != "requeue"

    words = calls["srun"][calls["srun"].index("symmetric-run") + 1 : calls["srun"].index("--")]
    options = symmetric_run.make_context("symmetric-run", words).params
    assert (options["address"], options["min_nodes"]) == ("n1:6379", 2)
    assert start.make_context("start", list(options["ray_args_and_entrypoint"])).params["num_gpus"] == 4


@pytest.mark.parametrize("programs", [{"srun": "exit 0"}, RUNS_THE_COMMAND | {"dist-strme": "exit 1"}])
def test_the_slurm_job_fails_unless_the_run_finished(run_script, tmp_path, programs):
    code, calls = run_script("slurm.sh", ["data", tmp_path], HOSTS | programs, **SLURM)
    assert code != 0 and calls.keys() == {"scontrol", *programs}


def test_the_slurm_job_passes_its_warning_to_the_driver_and_requeues_after_the_checkpoint(
    run_script, tmp_path
):
    srun = "export SCRIPT=$PPID; " + RUNS_THE_COMMAND["srun"]
    driver = (
        f"trap 'sleep 0.2; touch {tmp_path}/saved; exit 130' USR1; sleep 0.5; kill -USR1 $SCRIPT; "
        "for _ in $(seq 100); do sleep 0.1; done"
    )
    scontrol = f'{HOSTS["scontrol"]}; [[ $1 == show || -e {tmp_path}/saved ]] || echo early >> "$0.arguments"'
    programs = {"scontrol": scontrol, "srun": srun, "dist-strme": driver}
    code, calls = run_script("slurm.sh", ["data", "run"], programs, **SLURM)
    assert code != 0 and calls["scontrol"] == ["requeue", "7"]
    assert "#SBATCH --signal=B:USR1@" in (CLUSTER / "slurm.sh").read_text()


def test_every_aws_machine_has_an_image_and_a_role_that_the_head_may_pass_on():
    from botocore.session import Session
    from botocore.validate import validate_parameters

    nodes = yaml.safe_load((CLUSTER / "ray-aws.yaml").read_text())["available_node_types"]
    request = Session().get_service_model("ec2").operation_model("RunInstances").input_shape
    for node in nodes.values():
        assert {"ImageId", "IamInstanceProfile"} <= set(node["node_config"])
        validate_parameters(node["node_config"] | {"MinCount": 1, "MaxCount": 1}, request)
        assert node["node_config"]["InstanceType"] in request.members["InstanceType"].enum

    policy = json.loads((CLUSTER / "aws-head-policy.json").read_text())
    [passed] = (each["Resource"] for each in policy["Statement"] if "iam:PassRole" in each["Action"])
    assert passed.endswith(f":role/{nodes['gpu']['node_config']['IamInstanceProfile']['Name']}")


def test_the_image_sees_gpus_and_has_a_compiler_and_the_extras_for_object_stores():
    text = (CLUSTER / "Dockerfile").read_text().replace("\\\n", "")
    assert "\nENV NVIDIA_VISIBLE_DEVICES=all\n" in text
    assert {"gcc", "libc6-dev"} <= set(re.search(r"apt-get install (.*)", text)[1].split())
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {"gcs", "s3"} <= set(re.search(r"/src\[(.*?)\]", text)[1].split(",")) <= set(declared)
    assert f"ray[default]=={internals.TESTED}." in text
    commands = "\n".join(re.findall(r"^RUN (.*)", text, re.MULTILINE))
    check = subprocess.run(["shellcheck", "--shell=sh", "-"], input=commands, env={"PATH": PATH}, text=True)
    assert check.returncode == 0
