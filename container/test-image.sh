#!/usr/bin/env bash
# Build the image, and process a simulated subject in it: as an ordinary user, with a read-only
# root, none of the user's settings and no network.
#   test-image.sh docker        the Dockerfile, by Docker or, where no engine runs, by buildah
#   test-image.sh singularity   the recipe, by Apptainer or Singularity or, with neither, by buildah
# BASE names the base image; for Apptainer and Singularity it may be a folder or a .sif file too.
# With no engine it is made by debootstrap, and root is needed.
# DATASET names a BIDS dataset that Apptainer or Singularity is to process as well.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
install -d -m 777 "$work/data" "$work/tmp"
user=43210:43210
engine=$(command -v apptainer || command -v singularity || true)

without_engine() {
    export BUILDAH_ISOLATION=chroot
    buildah() { command buildah --storage-driver vfs --root "$work/storage" --runroot "$work/run" "$@"; }
    if [ -z "${BASE:-}" ]; then
        debootstrap --variant=minbase bookworm "$work/base" > "$work/debootstrap.log"
        rm -rf "$work"/base/var/cache/apt/archives/*.deb
        if [ -n "${PIP_CERT:-}" ]; then # the index that pip reaches here has a certificate of its own
            cp "$PIP_CERT" "$work/base/etc/pip-ca.crt"
            printf '[global]\ncert = /etc/pip-ca.crt\n' > "$work/base/etc/pip.conf"
        fi
        local base
        base=$(buildah from scratch)
        buildah add --quiet "$base" "$work/base" /
        buildah commit --quiet --rm "$base" fcsc-base
        BASE=fcsc-base
    fi
    inside() {
        mkdir -p "$root/data"
        # shellcheck disable=SC2016
        unshare --mount --net sh -ec '
            root=$1 work=$2 user=$3; shift 3
            mount --bind "$root" "$root"; mount -o remount,ro,bind "$root"
            mount --bind "$work/data" "$root/data"; mount --bind "$work/tmp" "$root/tmp"
            mount --rbind /dev "$root/dev"; mount -t proc proc "$root/proc"
            exec env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin:/bin \
                chroot --userspec="$user" "$root" "$@"' - "$root" "$work" "$user" "$@"
    }
}

section() { awk -v name="%$1" '/^%/ { on = $1 == name; next } on && NF' Singularity; }

if [ "$1" = docker ] && docker info > /dev/null 2>&1; then
    docker build ${BASE:+--build-arg "BASE=$BASE"} --tag fcsc-bids .
    bytes=$(docker image inspect --format '{{.Size}}' fcsc-bids)
    app=fcsc-bids
    inside() {
        docker run --rm --read-only --tmpfs /tmp --network none --user "$user" --env HOME= \
            --volume "$work/data:/data" --entrypoint "$1" fcsc-bids "${@:2}"
    }
    trap 'inside find /data -mindepth 1 -delete; rm -rf "$work"' EXIT
elif [ "$1" = docker ]; then
    without_engine
    buildah build --build-arg "BASE=$BASE" --tag fcsc-bids . > "$work/build.log" 2>&1 ||
        { tail -40 "$work/build.log"; exit 1; }
    root=$(buildah mount "$(buildah from fcsc-bids)")
    app=$(buildah inspect --type image --format '{{index .OCIv1.Config.Entrypoint 0}}' fcsc-bids)
    bytes=$(du -sb "$root" | cut -f1)
elif [ -n "$engine" ]; then
    "$engine" --version
    recipe=Singularity
    if [ -n "${BASE:-}" ]; then
        recipe=$work/Singularity
        [ -e "$BASE" ] && agent=localimage || agent=docker
        { printf 'Bootstrap: %s\nFrom: %s\n' "$agent" "$BASE"; tail -n +3 Singularity; } > "$recipe"
    fi
    image=$work/fcsc-bids.sif
    "$engine" build --fakeroot "$image" "$recipe" > "$work/build.log" 2>&1 || {
        tail -40 "$work/build.log"
        [ "$(id -u)" != 0 ] || echo "Where root's rights are limited, run this as an ordinary user."
        exit 1
    }
    bytes=$(stat -c %s "$image")
    if [ ! -w /dev/fuse ]; then # the engine cannot mount the image, but it can run an unpacked one
        "$engine" --quiet build --fix-perms --sandbox "$work/unpacked" "$image"
        image=$work/unpacked
    fi
    app=/.singularity.d/runscript
    inside() {
        "$engine" --quiet exec --cleanenv --containall --net --network none \
            --bind "$work/data:/data" "$image" "$@"
    }
    if [ -n "${DATASET:-}" ]; then
        mkdir "$work/out"
        "$engine" run --cleanenv --containall -B "$DATASET:/in:ro,$work/out:/out" "$image" \
            /in /out participant 2>&1 | tee "$work/run.log"
    fi
else
    without_engine
    container=$(buildah from "$BASE")
    section files | while read -r from to; do buildah copy --quiet "$container" "$from" "$to"; done
    buildah run "$container" sh -ec "$(section post)" > "$work/build.log" 2>&1 ||
        { tail -40 "$work/build.log"; exit 1; }
    root=$(buildah mount "$container")
    app=/runscript
    { echo '#!/bin/sh'; section runscript; } > "$root$app"
    chmod a+rx "$root$app"
    inside sh -ec "$(section test)"
    bytes=$(du -sb "$root" | cut -f1)
fi

echo "The image holds $((bytes / 1000000)) MB."
[ "$bytes" -lt 1500000000 ]
inside fcsc simulate -o /data/raw --subjects 1
for level in participant group; do
    inside "$app" /data/raw /data/out "$level" --verbose 2>&1 | tee -a "$work/run.log"
done
if grep -E 'Compiled the kernel|could not be drawn|Traceback' "$work/run.log"; then
    exit 1
fi
test -s "$work/data/out/sub-01.html"
test -s "$work/data/out/group/awfc/networks.tsv"
echo "The image works."
