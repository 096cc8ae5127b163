"""Jobs under the real Slurm and torchrun, with one worker killed and rerun, and on a disk that fills."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import FIXTURES
from support.cli import MAIN, convert, shardsmith

SUPPORT = Path(__file__).parent / "support"
SOURCE = FIXTURES / "hf" / "mixtral"
LAYOUT = ["--tp", "2", "--pp", "2", "--ep", "2"]
AS_ROOT = [] if os.geteuid() == 0 else ["sudo", "--preserve-env"]


def content(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def worker(target):
    node = [shutil.which("node"), "--import", SUPPORT / "doomed.mjs"]
    return [*node, MAIN, "convert", SOURCE, target, "--to", "megatron-torch", *LAYOUT, "--distributed"]


def slurm(folder, *command):
    assert shutil.which("slurmctld"), "install slurm-wlm, munge and iproute2"
    apart = ["unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"]
    return [*AS_ROOT, *apart, SUPPORT / "slurm.sh", folder, *command]


def under_srun(folder, command):
    return slurm(folder, "srun", "--ntasks", "3", *command)


def under_array(folder, command):
    wrapped = " ".join(f"'{word}'" for word in command)
    return slurm(
        folder, "sbatch", "--wait", "--array", "0-2", "--output", folder / "%a.log", "--wrap", wrapped
    )


def under_torchrun(_folder, command):
    run = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "3", "--no-python"]
    return [*run, "--standalone", "--local-addr", "127.0.0.1", "--rdzv-endpoint", "127.0.0.1:0", *command]


@pytest.mark.parametrize("launch", [under_srun, under_array, under_torchrun])
def test_a_killed_worker_is_rerun(launch, tmp_path):
    expected = content(convert(SOURCE, tmp_path / "alone", "megatron-torch", *LAYOUT))
    target = tmp_path / "shared" / "out"
    target.parent.mkdir()

    def run(name, **variables):
        command = [str(word) for word in launch(tmp_path / name, worker(target))]
        environment = {**os.environ, "DOOMED": "none", **variables}
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)

    killed = run("first", DOOMED="1")
    assert killed.returncode != 0, killed.stderr
    assert os.listdir(target.parent) == [".out.partial"], killed.stderr
    if launch is under_torchrun:  # It stops the others too, so all are rerun.
        again = run("second")
        assert again.returncode == 0, again.stderr
    else:
        alone = shardsmith("convert", SOURCE, target, "--to", "megatron-torch", *LAYOUT, "--worker", "1/3")
        assert alone["published"] and not alone["alreadyDone"]
    assert os.listdir(target.parent) == ["out"]
    assert content(target) == expected


FILLING = """
mount -t tmpfs -o size=8m none "$1"
cd "$1" && shift
"$@" --worker 0/2 > /dev/null
# The disk fills once the job has checked that it has room, and has made its sparse files.
node --import "$FILLER" "${@:2}" --worker 1/2
echo "status $?" >&2
rm filler
"$@" --worker 1/2 > /dev/null && cp -r out "$RESULT"
"""

FILLER = """
import { writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
const handle = await open(process.execPath);
const methods = Object.getPrototypeOf(handle);
await handle.close();
const { truncate } = methods;
methods.truncate = function (size) {
  if (size > 4096) try { writeFileSync("filler", Buffer.alloc(8 << 20)); } catch {}
  return truncate.call(this, size);
};
"""


def test_a_full_disk_is_status_2_and_the_job_carries_on(tmp_path):
    expected = content(convert(SOURCE, tmp_path / "alone", "megatron-torch", *LAYOUT))
    (tmp_path / "disk").mkdir()
    (tmp_path / "filler.mjs").write_text(FILLER)
    job = ["node", MAIN, "convert", SOURCE, "out", "--to", "megatron-torch", *LAYOUT, "--json"]
    command = [*AS_ROOT, "unshare", "--mount", "bash", "-c", FILLING, "bash", tmp_path / "disk", *job]
    variables = {**os.environ, "FILLER": str(tmp_path / "filler.mjs"), "RESULT": str(tmp_path / "result")}
    done = subprocess.run([str(word) for word in command], env=variables, capture_output=True, text=True)
    assert "status 2" in done.stderr, done.stderr
    assert json.loads(done.stdout)["error"]["code"] == "disk-full"
    assert content(tmp_path / "result") == expected
