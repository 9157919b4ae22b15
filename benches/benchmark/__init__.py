"""Measure bucketgate beside nginx and other S3 servers, and print a Markdown table.

Servers
  Every row starts its servers afresh, on loopback and on the same files, pinned to one core.
  The load is pinned to another. Only in put-stream has bucketgate both, and two threads.
  - bucketgate has `threads = 1` and default settings, but for what a row's title names.
  - nginx has one worker, sendfile, tcp_nopush, no access log and no limit on keep-alive requests.
    It has no open_file_cache, because it too must see a change on disk at the next request.
  - `rclone serve s3` (--rclone) has default settings.
  - In the hit, proxy, cache-memory and collapse rows the origin is another nginx, on the load's core.
    Clients are anonymous, a bucket policy lets them in, and bucketgate signs its upstream requests.
    Its cache has 64 MiB of memory and a disk tier. The nginx beside it has proxy_cache or plain
    proxy_pass, with upstream keep-alive. A timed run of hits fails if the origin is asked at all.
  - In the hung row the second backend is an S3 endpoint that takes connections and never answers.
  - In the watched rows logs go to another bucket each second, and events to NATS on the load's core.
  - In list-slow a FUSE filesystem on the load's core answers each call 1 ms late, and any number at
    once. The kernel caches no names there, and attributes for a second.
  - ls, find, DuckDB and `openssl speed` (on blocks of 16 KiB) run on the servers' core, and take
    their turns in the rounds.

Load
  wrk replays requests prepared before each run, key after key, over keep-alive connections. For S3
  servers they are signed in the header with SigV4, the payload's SHA-256 included. nginx gets the
  same requests unsigned. The files are written straight to disk, and are in the page cache.
  The 4 KiB PUT rows write only new keys, 10,000 for each second asked for, and end a run early if
  they run out. The list, memory and select rows use one Python client instead, which checks every
  key, byte and result. Python also sends the 16 MiB PUTs and parts. Their signatures leave out the
  payload, so MD5 is the only hash. complete sends four parts at once, and counts the bytes that the
  gateway writes while it completes. list-first and list-slow touch the directory before each page.
  In the crowd, an idle connection has made one GET, and a slow upload sends 512 bytes a second. None
  may be dropped. It needs a hard limit of about 13,000 open files.
  In soak, eight clients put, copy, upload in parts, list, read and delete objects of 4 KiB to 1 MiB,
  on new keys and new connections. Growth is from the run's second quarter to its last.
  In the policy row another account owns the bucket, and only the last statement of policy.json lets
  the caller in. Six Deny statements match each request's action and key, so their conditions are
  evaluated every time. The gateway beside it has no policy, and there the caller owns the bucket.
  Each server is warmed up first. The timed runs are then interleaved, and the order reverses each round.
  A server sits out the remaining rounds once its runs have taken 2.5 times --rounds times --seconds.

Figures
  Each is the median of the rounds. A ratio says how many times better bucketgate did than the server
  on that line. A shared machine's speed can drift twofold within seconds, so a ratio is taken in each
  round, between runs that neighbour in time, and the table gives the median of those ratios. It need
  not equal the ratio of the two medians. CPU is user plus system time, as a share of one core.
  Where the load's core was full, the figure is a floor for that server, and a note says so: compare
  CPU per unit of work there.

Errors
  A socket error, a status other than 2xx or a body of the wrong size voids the server's figure for
  the row, and the exit status is 1. A missed target shows in the table and leaves the status 0.
  The 16 MiB GETs check less. wrk can only inspect a body by copying it, which would be most of the
  work, so they compare every file's bytes in the warm-up only. Their timed runs count bytes received,
  and fail on a status of 400 or more, or on a byte count that does not fit the number of answers.

Files
  All the rows together write two million empty files and 2 GiB, which takes minutes: use --dir to keep
  them. The memory and complete rows need up to twice --memory-mib more.

Peers
  Start a peer yourself, on loopback, under `taskset -c CORE`, where CORE is the first core that this
  command may use. To have it serve the same files:

    benches/run --dir DIR --prepare
    taskset -c 0 SERVER ... DIR/root &
    benches/run --dir DIR --peer NAME=http://127.0.0.1:PORT,ACCESS_KEY,SECRET_KEY,$! --file-backed NAME

  A peer that does not see the files is sent them through S3, once, into buckets named bench-*, which
  are left there, with what the PUT rows wrote. Only file-backed peers take part in list-later.
  Turn off a peer's fsync for bench-put-4k, as bucketgate and nginx do none there. If it can sync each
  write to bench-put-sync before it answers, have it do so and name it with --syncing.
"""
