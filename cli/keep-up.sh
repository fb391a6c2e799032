#!/bin/bash
# The image's entry point. With PULM_RESTARTS, it starts a service that fails again so many times,
# and a process that lasts PULM_RESTARTS_REFILL seconds gives them all back.
#
# Docker's own policies cannot: `on-failure:5` counts over a container's whole life, and plain
# `on-failure` repeats the error of a bad experiment for ever.
#
# A run that has finished incomplete ends with status 1, and is not started again. Swarm would
# restart it all the same, so with PULM_STAY_INCOMPLETE the container stays instead of ending.
budget=${PULM_RESTARTS:-0} refill=${PULM_RESTARTS_REFILL:-600}
# A command that has a standard input was given by hand, as under `docker compose run`.
[[ ($budget != 0 || $PULM_STAY_INCOMPLETE) && /dev/stdin -ef /dev/null ]] || exec "$@"
PULM_INCOMPLETE_FILE=$(mktemp -u)
export PULM_INCOMPLETE_FILE

left=$budget stopping=
trap 'stopping=1; kill "$service" 2>/dev/null' TERM INT HUP
while true; do
    began=$SECONDS
    "$@" &
    service=$!
    [[ $stopping ]] && kill "$service"
    wait "$service" 2>/dev/null
    status=$?
    # A signal ends the wait, while the service still saves its state.
    while [[ $stopping ]]; do
        stopping=
        wait "$service" 2>/dev/null
        status=$?
        [[ $stopping ]] || exit "$status"
    done
    if rm "$PULM_INCOMPLETE_FILE" 2>/dev/null; then
        [[ $PULM_STAY_INCOMPLETE ]] && exec python -m pulm_cli.pod
        exit "$status"
    fi
    # Status 2 is for bad input, where trying again will not help.
    ((status == 0 || status == 2 || budget == 0)) && exit "$status"
    ((SECONDS - began >= refill)) && left=$budget
    if ((left-- == 0)); then
        echo "giving up after $budget restarts in a row. \`docker compose up\` tries again." >&2
        exit "$status"
    fi
    echo "ended with status $status: starting again" >&2
done
