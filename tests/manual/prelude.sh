# Read by bash before a page's commands, inside the page's own namespaces.

ip link set lo up
mount -t tmpfs tmpfs /run  # The names of a page's network namespaces stay its own.

# An HTTP error fails the page.
export CURL_HOME=/run
printf '%s\n' fail-with-body silent show-error 'write-out = "\n"' > $CURL_HOME/.curlrc

# A reader leaves `geminet serve` running, and goes on in another terminal once it is ready.
geminet() {
    if [ "$1" != serve ]; then
        command geminet "$@"
    elif [ $BASHPID != $$ ]; then  # The page put it in the background.
        exec geminet "$@"
    else
        stop_daemon
        : > /run/daemon.log
        (exec geminet "$@" 2> /run/daemon.log) &
        foreground_daemon=$!
        until grep -qw ready /run/daemon.log; do
            kill -0 $foreground_daemon || { cat /run/daemon.log; return 1; }
            sleep 0.1
        done
    fi
}

stop_daemon() {
    [ -n "$foreground_daemon" ] || return 0
    kill $foreground_daemon
    wait $foreground_daemon
    foreground_daemon=
}

# The commands that do not run as written, each with its reason and the check that it gets.

# The targets install from a registry, and run these very tests or hours of benchmarks.
make() { command make --dry-run --directory "$CHECKOUT" "$@" > /dev/null; }
