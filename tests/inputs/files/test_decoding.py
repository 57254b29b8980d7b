"""Text in code pages that the file does not name."""

import pytest

import geospclust as gsc
from tests.faults import flat, town

ACCENTED = "Évry|São João|Köln|Logroño"
RUSSIAN = "Центральный район|Северный округ|Старый город|Речной посёлок"
JAPANESE = "東京都千代田区|さいたま市中央区|つくば市の住宅地|港北ニュータウン"
DISTRICTS = {
    "cp1250": "Łódź|Kraków|Gdańsk|Wrocław",
    "windows-1250": "Győr|Pécs|Hódmezővásárhely|Eger",
    "iso8859_2": "Košice|Žilina|Trenčín|Piešťany",
    "cp1251": RUSSIAN,
    "koi8_r": RUSSIAN,
    "cp866": RUSSIAN,
    "cp1252": ACCENTED,
    "mac_roman": ACCENTED,
    "cp850": ACCENTED,
    "cp1253": "Αθήνα|Θεσσαλονίκη|Πάτρα|Ηράκλειο",
    "cp1254": "İstanbul|Şişli|Kadıköy|Beyoğlu",
    "cp1255": "תל אביב|ירושלים|חיפה|באר שבע",
    "cp1256": "القاهرة|الرياض|دبي|الدار البيضاء",
    "cp1257": "Rīga|Liepāja|Jēkabpils|Cēsis",
    "cp874": "กรุงเทพมหานคร|เชียงใหม่|ภูเก็ต|ขอนแก่น",
    "gbk": "北京市朝阳区|上海市浦东新区|广州市天河区|成都市高新区",
    "big5": "臺北市大安區|新北市板橋區|高雄市左營區|臺中市西屯區",
    "cp932": JAPANESE,
    "euc_jp": JAPANESE,
    "cp949": "서울특별시 강남구|부산광역시 해운대구|대전광역시 유성구|경기도 수원시",
}


def named(names):
    return town(12)[0].assign(district=names.split("|") * 3)


@pytest.mark.parametrize("encoding", DISTRICTS)
def test_a_csv_in_a_national_code_page_is_not_garbled(tmp_path, encoding):
    rows, path = named(DISTRICTS[encoding]), tmp_path / "sites.csv"
    flat(rows).to_csv(path, index=False, encoding=encoding)
    assert list(gsc.read_table(path, encoding=encoding)["district"]) == list(rows["district"])
    with pytest.warns(gsc.GeospclustWarning, match="not UTF-8.*--encoding"):
        assert list(gsc.read_table(path)["district"]) == list(rows["district"])


@pytest.mark.parametrize(
    "words",
    [
        *("Sèvres", "Århus Tromsø", "Città Forlì", "Cañon", "AÇÕES", "Võru Põlva", "Garðabær"),
        *("µg/m³", "20 °C", "£5 €6", "Nº 2ª", "O’Brien", "½ bath", "José Søren Zoë", "Größe"),
    ],
)
def test_a_few_western_letters_are_windows_1252(tmp_path, words):
    (tmp_path / "t.csv").write_text(f"x,y,note\n1,2,{words}", "cp1252")
    with pytest.warns(gsc.GeospclustWarning, match="Windows-1252"):
        assert gsc.read_table(tmp_path / "t.csv")["note"][0] == words


@pytest.mark.parametrize("marked", ["utf-8", "utf-8-sig"])
def test_one_stray_byte_does_not_garble_the_rest_of_a_utf8_file(tmp_path, marked):
    rows, path = named(ACCENTED), tmp_path / "sites.csv"
    content = flat(rows).to_csv(index=False).encode(marked)
    path.write_bytes(content.replace("É".encode(), "É".encode("cp1252"), 1))
    with pytest.warns(gsc.GeospclustWarning, match="only in part.*Évry"):
        assert list(gsc.read_table(path)["district"]) == list(rows["district"])


def test_files_pasted_together_keep_both_encodings(tmp_path):
    rows, path = named(RUSSIAN), tmp_path / "sites.csv"
    first, second = flat(rows).to_csv(index=False), flat(rows).to_csv(index=False, header=False)
    path.write_bytes(first.encode() + second.encode("cp1251"))
    with pytest.warns(gsc.GeospclustWarning, match="only in part.*1251"):
        assert list(gsc.read_table(path)["district"]) == 2 * list(rows["district"])


def test_a_utf8_shapefile_without_its_cpg_keeps_its_accents(tmp_path):
    rows = named(ACCENTED).rename(columns={"a": "área"})
    rows.to_file(tmp_path / "sites.shp", encoding="UTF-8")
    (tmp_path / "sites.cpg").unlink()
    found = gsc.read_table(tmp_path / "sites.shp")
    assert list(found.columns) == ["área", "b", "value", "district", "geometry"]
    assert list(found["district"]) == list(rows["district"])


@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "cp1252", "gbk", "cp932"])
def test_a_shapefile_in_a_code_page_needs_no_cpg(tmp_path, encoding):
    rows, path = named(DISTRICTS[encoding]), tmp_path / "sites.shp"
    rows.to_file(path, encoding=encoding)
    assert list(gsc.read_table(path)["district"]) == list(rows["district"])
    (tmp_path / "sites.cpg").unlink()
    with pytest.warns(gsc.GeospclustWarning, match="sites.shp is not UTF-8"):
        assert list(gsc.read_table(path)["district"]) == list(rows["district"])


def test_geojson_need_not_be_utf8(tmp_path):
    rows, path = named(ACCENTED), tmp_path / "sites.geojson"
    path.write_text(rows.to_json(ensure_ascii=False), "utf-16")
    assert list(gsc.read_table(path)["district"]) == list(rows["district"])
    path.write_text(rows.to_json(ensure_ascii=False), "cp1252")
    with pytest.warns(gsc.GeospclustWarning, match="Windows-1252"):
        assert list(gsc.read_table(path)["district"]) == list(rows["district"])
