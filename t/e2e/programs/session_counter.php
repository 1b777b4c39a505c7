<?php
// Usage: session_counter.php HOST:PORT BINARY SESSION_ID ROUNDS
// Counts in a session, relying on the session lock alone, and prints the last count.
[, $address, $binary, $id, $rounds] = $argv;

$settings = [
    'session.save_handler' => 'memcached',
    'session.save_path' => $address,
    'session.use_cookies' => 0,
    'session.cache_limiter' => '',
    'memcached.sess_binary_protocol' => $binary,
    'memcached.sess_locking' => 1,
    'memcached.sess_lock_wait_min' => 2,
    'memcached.sess_lock_wait_max' => 10,
    'memcached.sess_lock_retries' => 6000,
];
foreach ($settings as $setting => $value) {
    ini_set($setting, (string) $value);
}

for ($round = 0; $round < $rounds; $round++) {
    session_id($id);
    session_start() or exit(1);
    $count = $_SESSION['count'] = ($_SESSION['count'] ?? 0) + 1;
    session_write_close() or exit(1);
}
echo $count;
