#!/bin/sh
# Install Chromium and Leaflet for the browser tests, where that needs no password.
# Without them those tests skip, except under CI, where they fail.
if command -v chromium >/dev/null && [ -d "${GEOSPCLUST_LEAFLET:-/usr/share/javascript/leaflet}" ]; then
    exit 0
fi
[ "$(id -u)" = 0 ] || as_root="sudo -n"
$as_root apt-get update -qq && $as_root apt-get install -y -qq chromium libjs-leaflet >/dev/null ||
    echo "Could not install Chromium and Leaflet, which the browser tests need."
