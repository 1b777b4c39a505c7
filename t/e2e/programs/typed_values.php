<?php
// Usage: typed_values.php php-text|php-binary HOST:PORT store|check
[, $name, $address, $action] = $argv;
[$host, $port] = explode(':', $address);

$client = new Memcached();
$client->setOptions([
    Memcached::OPT_BINARY_PROTOCOL => $name === 'php-binary',
    Memcached::OPT_PREFIX_KEY => "$name:",
    Memcached::OPT_POLL_TIMEOUT => 60000,
]);
$client->addServer($host, (int) $port);

$values = [
    'bytes' => "\x00\r\nEND\r\n\xff", 'integer' => -42, 'float' => 1.5, 'false' => false,
    'array' => ['list' => [1, 2], 'null' => null], 'large' => str_repeat('compressible ', 20000),
];
if ($action === 'store') {
    $client->setMulti($values + ['counter' => 40, 'deleted' => 1]);
    $client->delete('deleted');
    $client->increment('counter', 2);
}

$expected = $values + ['counter' => 42];
$found = $client->getMulti([...array_keys($expected), 'deleted']);
echo $found === $expected ? "ok\n" : $client->getResultMessage() . "\n" . var_export($found, true);
