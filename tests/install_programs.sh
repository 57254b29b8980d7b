#!/bin/sh
# Install Chromium and Leaflet for the browser tests, where that needs no password; and under CI, if
# given "qgis", also QGIS, which takes a gigabyte.
# Without them those tests skip, except under CI, where they fail.
wanted=
command -v chromium >/dev/null && [ -d "${GEOSPCLUST_LEAFLET:-/usr/share/javascript/leaflet}" ] ||
    wanted="chromium libjs-leaflet"
[ -z "$CI" ] || [ "$1" != qgis ] ||
    "${GEOSPCLUST_QGIS_PYTHON:-/usr/bin/python3}" -c "import qgis.core" 2>/dev/null ||
    wanted="$wanted qgis python3-qgis"
[ -n "$wanted" ] || exit 0
[ "$(id -u)" = 0 ] || as_root="sudo -n"
$as_root apt-get update -qq &&
    $as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends $wanted fonts-dejavu-core >/dev/null ||
    echo "Could not install $wanted, which some tests need."
