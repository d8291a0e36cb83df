#!/usr/bin/env bash
# Undo install.sh. The config and the state stay unless --purge is given. Mosquitto stays installed.
set -euo pipefail

usage() { echo "usage: sudo deploy/uninstall.sh [--purge] [--root DIR]"; }
fail() { echo "error: $*" >&2; exit 1; }

root='' purge=''
while (($#)); do
    case $1 in
        --root) [[ -d ${2:-} ]] || fail "--root needs a folder"; root=$(realpath "$2"); root=${root%/}; shift ;;
        --purge) purge=yes ;;
        -h | --help) usage; exit ;;
        *) usage >&2; fail "unknown option $1" ;;
    esac
    shift
done
[[ $root || $EUID = 0 ]] || fail "run it with sudo"

units=$root/etc/systemd/system
if [[ ! $root && -e $units/cellgauge.service ]]; then
    systemctl stop cellgauge 'cellgauge-can@*'
fi
rm -f "$units"/{,*.wants/}cellgauge{,-can@*}.service "$root/etc/udev/rules.d/70-cellgauge.rules" \
    "$root/etc/sysusers.d/cellgauge.conf" "$root/usr/local/bin/cellgauge"
rm -rf "$root/opt/cellgauge" "$root/var/cache/cellgauge"
for boot in "$root"/boot{/firmware,}/config.txt; do
    if grep -qs '^# cellgauge begins' "$boot"; then
        sed -i '/^# cellgauge begins/,/^# cellgauge ends/d' "$boot"
    fi
done
[[ $root ]] || systemctl daemon-reload

if [[ $purge ]]; then
    rm -rf "$root/etc/cellgauge" "$root/var/lib/cellgauge" "$units/cellgauge.service.d" \
        "$root/etc/mosquitto/conf.d/cellgauge.conf"
    if [[ ! $root ]] && id cellgauge &>/dev/null; then userdel cellgauge; fi
    echo "Removed, with the config and the history."
else
    echo "Removed. $root/etc/cellgauge and $root/var/lib/cellgauge are kept; --purge deletes them."
fi
