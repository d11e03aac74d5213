import pytest

from distcache.clients.workloads.traces import Request
from distcache.core.errors import ConfigError
from distcache.core.protocol.wire import Op
from support.traces import FILES, RUN, as_run, read, text


def taken(summary):
    return {role: column.number for role, column in summary.columns.items()}


def test_twitters_operations_sizes_and_times_to_live(tmp_path):
    rows = ["0,a:b,9,0,3,gets,0", "0,a,b,9,70,3,cas,60", '1,"q,8,5,4,incr,0', "1,a:b,9,0,3,delete,0"]
    requests, summary = read(tmp_path, "\n".join(rows))
    assert requests == [
        Request(b"a:b", Op.GET, 0, 0, 9),
        Request(b"a,b", Op.SET, 70, 60, 9),
        Request(b'"q', Op.SET, 5, 0, 8),
        Request(b"a:b", Op.DELETE, 0, 0, 9),
    ]
    assert (summary.format, summary.writes, summary.deletes, summary.writes_with_ttl) == ("twitter", 3, 1, 1)
    assert (summary.mean_key_bytes, summary.mean_value_bytes, summary.mean_ttl_seconds) == (9, 38, 60)


@pytest.mark.parametrize(
    "header",
    [
        "key,op,size,op_count,key_size",
        "key,op,size,op_count,key_size,ttl",
        "op_time,key,key_size,op,op_count,size,cache_hits,ttl",
        "op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase",
    ],
)
def test_every_generation_of_cachelib_repeats_a_row_by_its_count(tmp_path, header):
    names = ("key", "op", "size", "op_count", "key_size", "ttl")
    rows = [(7, "GET_LEASE", 0, 3, 40, 0), (7, "SET", 90, 1, 40, 30), (8, "GET", 5, 0, 9, 0)]
    rows += [(8, "DELETE", 0, 2, 9, 0)]
    named = [dict(zip(names, map(str, row), strict=True)) for row in rows]
    body = "".join(",".join(row.get(name, "1") for name in header.split(",")) + "\n" for row in named)
    expected = [Request(b"7", Op.GET, 0, 0, 40)] * 3 + [Request(b"7", Op.SET, 90, 30 * ("ttl" in header), 40)]
    expected += [Request(b"8", Op.DELETE, 0, 0, 9)] * 2
    requests, summary = read(tmp_path, f"{header}\n{body}" * 2)
    assert (requests, summary.format) == (expected * 2, "cachelib")
    assert read(tmp_path, body, format_="cachelib")[0] == expected


@pytest.mark.parametrize(
    ("header", "line", "columns"),
    [
        ("key", "k{key}", {"key": 1}),
        ("Time;Cache Key;Operation", "{n},5;k{key};{op}", {"key": 2, "op": 3}),
        ("op\tkey\tTTL", "{op}\tk, {key}\t5", {"key": 2, "op": 1, "ttl": 3}),
        ("# time,object,size,next", "{n},{key},{size},-1", {"key": 2, "size": 3}),
        ("Export of Monday\n\nid|url|bytes", "{n}|/p/{key}|{size}", {"key": 2, "size": 3}),
        ("sep=,\nwhen,what", "{n},k{key}", {"key": 2}),
        ('"key", "value size"', '"k,""{key}", "{size}"', {"key": 1, "size": 2}),
        ("key,op,note", "k{key},{op},", {"key": 1, "op": 2}),
        (None, "{n}   {key}\t{size}", {"key": 2, "size": 3}),
        (None, "{n},{key},4096", {"key": 2, "size": 3}),
        (None, "{op} {key}", {"key": 2, "op": 1}),
        (None, "2030-01-02 03:04:05,{op},k{key},{size}", {"key": 3, "op": 2}),
        (None, "2030-01-02 03:04:05 k{key}", {"key": 3}),
        (None, "k{key}\t{n}", {"key": 1}),
    ],
)
def test_the_columns_are_found_by_their_names_or_their_values(tmp_path, header, line, columns):
    data = text(lambda n, key, op: line.format(n=n, key=key, op=op, size=100 + key % 9), header)
    requests, summary = read(tmp_path, data)
    assert (summary.format, taken(summary)) == ("delimited", columns)
    assert as_run(requests) == [(key, writes and "op" in columns) for key, writes in RUN]


def test_a_title_is_left_out_with_a_note_and_a_damaged_first_request_is_not(tmp_path):
    header, rest = "time,key,op,size\n", "1,a,get,4.0E+01\n" * 9
    requests, summary = read(tmp_path, f"# made on Monday, 3 May\n{header}#N/A,b,get,5\n{rest}")
    assert [one.value_bytes for one in requests] == [5] + [40] * 9
    assert summary.notes == ("Lines above the table were left out: 1.",)
    with pytest.raises(ConfigError, match=":2: has no op"):
        read(tmp_path, f'{header}x,"two\nlines",get,5\n{rest}')


def test_commands_with_a_value_behind_the_key(tmp_path):
    data = text(lambda n, key, op: f"SET k{key} some words" if op == "set" else f"GET k{key}")
    assert as_run(read(tmp_path, data)[0]) == RUN


@pytest.mark.parametrize(
    ("header", "line", "message", "column"),
    [
        (None, "{client},{key}", r"unclear which column holds the key: 1 \(0\), 2 \(0\)", "2"),
        (None, "{n} {client} {key}", "unclear which column", "3"),
        (None, "c{client} k{key}", "unclear which column", "2"),
        (None, "{n} c{client} {key}", "unclear which column", "3"),
        (None, "{n} 192.0.2.{client} {key}", "unclear which column", "3"),
        (None, "{n} {n} {key}", "unclear which column", "3"),
        (None, "{n} request-{n} {key}", "unclear which column", "3"),
        ("id,user", "request-{n},{key}", "unclear which column", "user"),
        ("user,page", "{client},{key}", r"1 \(user\), 2 \(page\)", "Page"),
        ("key,object", "{client},{key}", "several columns that may hold the key", "object"),
    ],
)
def test_an_ambiguous_table_is_refused_and_the_flag_settles_it(tmp_path, header, line, message, column):
    data = text(lambda n, key, op: line.format(n=n, key=key, client=n % 7), header)
    with pytest.raises(ConfigError, match=f"{message}.*--trace-columns key="):
        read(tmp_path, data)
    assert as_run(read(tmp_path, data, columns=f"key={column}")[0]) == [(key, False) for key, _ in RUN]


def test_keys_that_rise_like_times_are_not_passed_over_for_their_sizes(tmp_path):
    ids = [n if n % 20 else n // 2 for n in range(1, 400)]
    for time in ("{n}", "0"):
        data = "".join(f"{time.format(n=n)} {key} {key * 37 % 11}\n" for n, key in enumerate(ids))
        assert [int(one.key) for one in read(tmp_path, data)[0]] == ids
    with pytest.raises(ConfigError, match="unclear which column"):
        read(tmp_path, "".join(f"{key} {key * 37 % 11}\n" for key in ids))


def test_keys_that_hold_a_delimiter(tmp_path):
    requests, summary = read(tmp_path, "user 1\nuser 2\nuser 1\n")
    assert (summary.format, requests[0].key) == ("lines", b"user 1")
    assert read(tmp_path, "a\nb,c\nd\n")[0][1].key == b"b,c"
    phrases = "red shoes\nbig blue car\nred shoes\nold hat\n"
    with pytest.raises(ConfigError, match="--trace-format lines"):
        read(tmp_path, phrases)
    assert [one.key.decode() for one in read(tmp_path, phrases, format_="lines")[0]] == phrases.splitlines()


def test_given_columns_add_to_those_that_are_found_or_take_them_away(tmp_path):
    _, summary = read(tmp_path, FILES["cachelib"], columns="size=cache_hits, ttl=none,count=none")
    assert taken(summary) == {"key": 2, "key_size": 3, "op": 4, "size": 7}
    assert "columns: key=2, op=4, size=7 (cache_hits), key_size=3" in str(summary)
    requests, _ = read(tmp_path, "w;a;5;0,5;2\n", columns="op=1,key=2,size=3,ttl=4,count=5")
    assert requests == [Request(b"a", Op.SET, 5, 0.5)] * 2


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,frob,1", "the op in column 2 is 'frob'.*--trace-columns op=none"),
        ("a,get,1.000", "the size in column 3 is '1.000'; write a whole number"),
        ("a,b,get,1", "has 4 cells, and the table has 3 columns"),
        (",get,1", "has no key in column 1"),
        ("a", "has no op in column 2"),
        ("k" * 1025 + ",get,1", "the key has 1025 bytes"),
    ],
    ids=range(6),
)
def test_a_bad_row_is_named_by_its_line(tmp_path, row, message):
    with pytest.raises(ConfigError, match=f"trace:33: {message}"):
        read(tmp_path, "key,op,size\n\n" + "a,get,1\n" * 30 + row)


@pytest.mark.parametrize(
    ("format_", "columns", "message"),
    [
        ("cachelib", "2", "write pairs such as key=2"),
        ("cachelib", "key=1,key=2", "at most one for each"),
        ("cachelib", "key=9", "has no single column '9'.*8 .ttl."),
        ("cachelib", "key=none", "unclear which column"),
        ("monitor", "key=1", "has no columns"),
    ],
)
def test_bad_columns_are_explained(tmp_path, format_, columns, message):
    with pytest.raises(ConfigError, match=message):
        read(tmp_path, FILES[format_], columns=columns)
