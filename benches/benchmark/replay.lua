-- Replays prepared requests, and prints the run's totals as one line of JSON. Arguments:
--   1. a file of records, each after a line that gives its length: the body, then each request's head
--   2. "repeat" or "once"
--   3. the size that every answer's body must have, or "any" to leave answers uninspected

local ffi = require("ffi")
ffi.cdef("int getpid(void); int kill(int pid, int signal);")
local SIGINT = 2

local heads = {}
local body, once
-- wrk takes one request to examine and never sends it.
local sent = -1
local threads = {}

-- Globals, because done() runs in another Lua state and can fetch nothing else.
wrong = 0
first_wrong = ""

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  local file = assert(io.open(args[1], "rb"))
  for length in file:lines() do
    table.insert(heads, file:read(tonumber(length)))
  end
  file:close()
  body = table.remove(heads, 1)
  once = args[2] == "once"

  local size = tonumber(args[3])
  if size then
    -- wrk collects headers and bodies only if this function exists.
    response = function(status, _, answer)
      if status < 200 or status > 299 or #answer ~= size then
        if wrong == 0 then
          first_wrong = string.format("status %d with %d bytes", status, #answer)
        end
        wrong = wrong + 1
      end
    end
  end
end

function request()
  local head = heads[sent % #heads + 1]
  sent = sent + 1
  if once and sent == #heads then
    -- Stopping the thread leaves wrk's clock running; the signal stops that too.
    wrk.thread:stop()
    ffi.C.kill(ffi.C.getpid(), SIGINT)
  end
  return head .. body
end

function done(summary, latency)
  local errors, thread = summary.errors, threads[1]
  print(string.format(
    '{"answers": %d, "bytes": %d, "microseconds": %d, "p99": %d, '
      .. '"socket_errors": %d, "refused": %d, "wrong": %d, "first_wrong": "%s"}',
    summary.requests, summary.bytes, summary.duration, latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.timeout, errors.status,
    thread:get("wrong"), thread:get("first_wrong")))
end
