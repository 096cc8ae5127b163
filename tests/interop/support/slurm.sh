#!/usr/bin/env bash
# slurm.sh FOLDER COMMAND...: runs a command on a Slurm cluster of one node, whose files are in FOLDER.
# Start it as root under `unshare --net --uts --pid --fork --mount-proc`: the daemons then have loopback alone, and end with it.
set -euo pipefail
state=$1
shift
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # With 127.0.0.1 alone, the resolver takes IPv4 to be unconfigured.

mkdir -p "$state/control" "$state/spool"
(umask 077 && head -c 1024 /dev/urandom > "$state/munge.key")
munged --force --socket "$state/munge.socket" --key-file "$state/munge.key" --pid-file "$state/munge.pid" \
  --log-file "$state/munge.log" --seed-file "$state/munge.seed"

export SLURM_CONF=$state/slurm.conf
cat > "$SLURM_CONF" << END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$state/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
StateSaveLocation=$state/control
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=all Nodes=localhost Default=YES
END
slurmctld
slurmd
for _ in $(seq 300); do
  [ "$(sinfo --noheader --format %t 2> /dev/null)" = idle ] && break
  sleep 0.1
done
"$@"
