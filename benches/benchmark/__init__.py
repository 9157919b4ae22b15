"""Measure bucketgate beside nginx and other S3 servers, and print a Markdown table.

Servers
  Every row starts its servers afresh, on loopback and on the same files, pinned to one core.
  The load is pinned to another.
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

Load
  wrk replays requests prepared before each run, key after key, over keep-alive connections. For S3
  servers they are signed in the header with SigV4, the payload's SHA-256 included. nginx gets the
  same requests unsigned. The files are written straight to disk, and are in the page cache.
  put-4k writes only new keys, 10,000 for each second asked for, and ends a run early if they run out.
  The list and memory rows use one Python client instead, which checks every key and every byte.
  In the policy row another account owns the bucket, and only the last statement of policy.json lets
  the caller in. Six Deny statements match each request's action and key, so their conditions are
  evaluated every time. The gateway beside it has no policy, and there the caller owns the bucket.
  Each server is warmed up first. The timed runs are then interleaved, and the order reverses each round.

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
  The 16 MiB rows check less. wrk can only inspect a body by copying it, which would be most of the
  work, so they compare every file's bytes in the warm-up only. Their timed runs count bytes received,
  and fail on a status of 400 or more, or on a byte count that does not fit the number of answers.

Peers
  Start a peer yourself, on loopback, under `taskset -c CORE`, where CORE is the first core that this
  command may use. To have it serve the same files:

    benches/run --dir DIR --prepare
    taskset -c 0 SERVER ... DIR/root &
    benches/run --dir DIR --peer NAME=http://127.0.0.1:PORT,ACCESS_KEY,SECRET_KEY,$!

  A peer that does not see the files is sent them through S3, once, into buckets named bench-*, which
  are left there, with what put-4k wrote. Turn off its fsync for that row, as bucketgate and nginx do none.
"""
