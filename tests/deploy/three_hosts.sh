# shellcheck shell=bash disable=SC2029
# Runs the commands of docs/deploy.md, which are in STEP.sh, on three hosts. It is the first process of new user,
# network and process namespaces, so all that it starts ends with it.
set -euo pipefail
export PATH=$PATH:/usr/sbin:/sbin MACHINES=$PWD/machines

mount -t tmpfs shared-memory /dev/shm
ip link add switch type bridge
ip address add 192.0.2.100/24 dev switch
ip link set switch up

ssh() {
  local machine=$MACHINES/${1#root@}
  shift
  HOST_FOLDER=$machine nsenter --target "$(<"$machine/pid")" --net --mount bash -ec "$*"
}

# The namespace has one account, which start_unit shows to PostgreSQL as another than root.
useradd() { :; }
chown() { :; }

start_unit() {
  local file=/opt/shoal/systemd/${1/@*/@}.service command
  command=$(sed -n "s/%i/${1#*@}/; s/^ExecStart=//p" "$file")
  # shellcheck disable=SC2086 # systemd splits it into words too.
  unshare --user --map-user=1 --map-group=1 $command >>"$HOST_FOLDER/log" 2>&1 </dev/null &
  echo "$! $1" >"$HOST_FOLDER/unit"
}

systemctl() {
  local pid unit
  case $1 in
    enable) start_unit "$3" ;;
    restart)
      read -r pid unit <"$HOST_FOLDER/unit"
      kill "$pid"
      while kill -0 "$pid" 2>/dev/null; do sleep 0.05; done
      start_unit "$unit"
      ;;
  esac
}
export -f useradd chown start_unit systemctl

for number in 1 2 3; do
  machine=$MACHINES/192.0.2.$number
  mkdir -p "$machine"/{opt,lib}
  mkfifo "$machine/booted"
  unshare --net --mount bash -c "echo \$\$ >'$machine/booted'; exec sleep infinity" &
  cat "$machine/booted" >"$machine/pid"
  ip link add "port$number" master switch up type veth peer name eth0 netns "$(<"$machine/pid")"
  ssh "192.0.2.$number" "mount --bind '$machine/opt' /opt; mount --bind '$machine/lib' /var/lib
    ip link set lo up; ip address add 192.0.2.$number/24 dev eth0; ip link set eth0 up"
done
trap '(($? == 0)) || tail -n 20 "$MACHINES"/*/log >&2' EXIT

sql() { psql -XAtq -v ON_ERROR_STOP=1 -h 192.0.2.1 -p 5433 -U postgres shoal -c "$1"; }

await_workers() {
  for _ in {1..300}; do
    [[ $(sql "SELECT count(*) FROM shoal.nodes WHERE state = 'up'") == 2 ]] && return
    sleep 0.1
  done
  return 1
}

# shellcheck disable=SC1090 # The test writes these files.
follow() { source "$1.sh"; }

for step in Install Init Copy Start Check; do follow $step; done
await_workers
sql 'CREATE TABLE numbers AS SELECT n FROM generate_series(1, 1000) n'
sql "SELECT create_distributed_table('numbers', 'n')"
follow Upgrade
await_workers
sql "SELECT 'holders: ' || string_agg(DISTINCT node, ' ') FROM shoal.shards"
sql "SELECT 'sum: ' || sum(a.n) FROM numbers a JOIN numbers b ON a.n = 1001 - b.n"

# Only a check from the right host can find this.
ssh 192.0.2.2 ip route add blackhole 192.0.2.3
ssh 192.0.2.2 /opt/shoal/bin/node check --config /opt/shoal/etc/cluster.toml || echo "exit status: $?"
