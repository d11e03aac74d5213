<?php
// phpredis, and its handler of PHP's sessions. tests/clients/proxy/test_libraries.py describes a transcript.

const ADD = "return redis.call('INCRBY', KEYS[1], ARGV[1])";

$url = parse_url($argv[1]);
$database = (int) substr($url['path'], 1);
$steps = [];
// Enough keys that every server has some, and that a SCAN takes several calls.
$keys = array_map(fn($number) => sprintf('many:%02d', $number), range(0, 39));
// A value that is too long for a switch, and for one datagram.
$long = implode(range(0, 9999));

// The session handler reports its failures as warnings.
set_error_handler(fn($level, $text) => throw new ErrorException($text));

function connect(): Redis
{
    global $url, $database;
    $redis = new Redis();
    $redis->connect($url['host'], $url['port']);
    $redis->select($database) || throw new RedisException($redis->getLastError());
    return $redis;
}

// Records what the action returns or throws. Most error replies only set the last error, so that counts too.
function step(string $name, callable $action): void
{
    global $r, $steps;
    try {
        $r->clearLastError();
        $result = $action();
        $error = $r->getLastError();
        $steps[] = [$name, $error === null ? $result : ['exception' => 'last error', 'text' => trim($error)]];
    } catch (Throwable $error) {
        $steps[] = [$name, ['exception' => $error::class, 'text' => $error->getMessage()]];
    }
}

// Rounds a time to live up, so that it does not depend on how long the steps take.
function rounded(int $ttl): int
{
    return $ttl > 0 ? (int) ceil($ttl / 100) * 100 : $ttl;
}

function distinct(array $items): array
{
    sort($items);
    return array_values(array_unique($items));
}

// Returns whether the condition comes true within ten seconds.
function soon(callable $condition): bool
{
    for ($deadline = time() + 10; time() < $deadline; usleep(20000)) {
        if ($condition()) {
            return true;
        }
    }
    return false;
}

function scanned(Redis $r, string $pattern): array
{
    $found = [];
    $cursor = null;
    while (($batch = $r->scan($cursor, $pattern)) !== false) {
        array_push($found, ...$batch);
    }
    return distinct($found);
}

function incrementAll(Redis $batch, array $keys): Redis
{
    foreach ($keys as $key) {
        $batch->incr($key)->expire($key, 1000);
    }
    return $batch;
}

function watching(Redis $r, bool $interfere): array|false
{
    $r->watch('watched');
    $before = (int) $r->get('watched');
    if ($interfere) {
        connect()->set('watched', 100);
    }
    return $r->multi()->set('watched', $before + 1)->get('watched')->exec();
}

function visit(): int
{
    session_id('ada');
    session_start();
    $visits = $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
    session_write_close();
    return $visits;
}

$r = connect();
step('ping', fn() => [$r->ping(), $r->echo('hello')]);
step('get a missing key', fn() => $r->get('a'));
step('set', fn() => [$r->set('a', 1, 1000), $r->set('a', 2, ['nx']), $r->get('a'), rounded($r->ttl('a'))]);
step('setnx and getSet', fn() => [$r->setnx('b', 'x'), $r->getSet('b', 'y'), $r->append('b', 'z')]);
step('a long value', fn() => [$r->set('long', $long), $r->get('long') === $long]);
step('counters', fn() => [$r->incr('a'), $r->decrBy('a', 10), $r->incrByFloat('a', 0.5)]);
step('expire', fn() => [$r->expire('a', 2000), rounded($r->ttl('a')), $r->persist('a'), $r->ttl('a')]);
step('mset', fn() => [$r->mset(array_flip($keys)), $r->mget([...$keys, 'missing']), $r->exists($keys)]);
step('a hash', fn() => [$r->hMSet('hash', ['f' => 1, 'g' => 'x']), $r->hIncrBy('hash', 'f', 2), $r->hGetAll('hash')]);
step('a list', fn() => [$r->rPush('list', 1, 2, 3), $r->lPop('list'), $r->lRange('list', 0, -1)]);
step('a set', fn() => [$r->sAdd('set', ...$keys), $r->sIsMember('set', 'x'), distinct($r->sMembers('set'))]);
step('a sorted set', fn() => [$r->zAdd('ranks', 1.5, 'x', 1, 'y'), $r->zRange('ranks', 0, -1, true)]);
step('type', fn() => array_map($r->type(...), ['a', 'hash', 'list', 'set', 'ranks', 'missing']));
step('get of a list raises', fn() => $r->get('list'));
step('expiry', fn() => [$r->psetex('brief', 100, 1), soon(fn() => $r->get('brief') === false)]);
step('scan', fn() => [scanned($r, '*'), scanned($r, 'many:1*')]);
step('keys and dbSize', fn() => [distinct($r->keys('*')), $r->dbSize()]);
step('a pipeline', fn() => incrementAll($r->pipeline(), $keys)->exec());
step('a transaction of many keys', fn() => incrementAll($r->multi(), $keys)->exec());
step('a transaction in a pipeline', fn() => incrementAll($r->pipeline()->multi(), $keys)->exec()->exec());
step('discard', fn() => [$r->multi()->set('never', 1)->discard(), $r->get('never')]);
step('watch', fn() => watching($r, false));
step('watch of a key that changes', fn() => [watching($r, true), $r->get('watched')]);
step('eval', fn() => $r->eval(ADD, ['n', 5], 1));
step('script load', fn() => [$r->script('load', ADD), $r->script('exists', sha1(ADD))]);
step('evalSha', fn() => array_map(fn($key) => $r->evalSha(sha1(ADD), [$key, 100], 1), $keys));
step('evalSha of an unknown script raises', fn() => $r->evalSha(sha1('unknown'), ['n'], 1));
step('a hot key', fn() => [
    distinct(array_map(fn() => $r->get('n'), range(1, 300))),
    $r->multi()->incr('n')->exec(),
    $r->get('n'),
]);
step('a serializer and a prefix', function () {
    $own = connect();
    $own->setOption(Redis::OPT_SERIALIZER, Redis::SERIALIZER_PHP);
    $own->setOption(Redis::OPT_PREFIX, 'app:');
    return [$own->set('a', ['list' => [1, null]]), $own->get('a'), $own->keys('*')];
});

ini_set('session.save_handler', 'redis');
ini_set('session.save_path', "tcp://{$url['host']}:{$url['port']}?database=$database");
step('a session', fn() => [visit(), visit(), $r->keys('PHPREDIS_SESSION:*')]);
ini_set('redis.session.locking_enabled', '1');
step('a session with a lock', fn() => [visit(), visit(), $r->keys('PHPREDIS_SESSION:*')]);
step('session_destroy', fn() => [session_start(), session_destroy(), $r->keys('PHPREDIS_SESSION:*')]);

step('del and unlink', fn() => [$r->del(array_slice($keys, 0, 20)), $r->unlink([...$keys, 'hash'])]);
step('flushDB', fn() => [$r->flushDB(), $r->dbSize(), $r->get('n')]);

echo json_encode($steps, JSON_THROW_ON_ERROR), "\n";
