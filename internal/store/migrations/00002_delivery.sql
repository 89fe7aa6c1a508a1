-- +goose Up
-- In format 2 an SMS may be valid until its deadline, and an operation may wait
-- outside its queue or without a message. A program that knows only format 1
-- would send such operations again, or out of order.

-- host_due now says which host is to lease an operation; 1 is any, as before.
DROP INDEX operations_host_due;
CREATE INDEX operations_host_due ON operations (host_due, id) WHERE host_due IS NOT NULL;

-- What lists of devices filter by. The program fills these columns in older rows when it starts.
ALTER TABLE devices ADD COLUMN health INTEGER;
ALTER TABLE devices ADD COLUMN search TEXT;
ALTER TABLE devices ADD COLUMN labels TEXT;
-- The index has the absent and the failing, so that an ordinary answer does not change it.
CREATE INDEX devices_health ON devices (health, endpoint) WHERE health IS NULL OR health > 2;

-- The operations that ended badly.
CREATE INDEX operations_unsuccessful ON operations (id, state) WHERE state > 5;

-- Jobs. The id of a list or a result is made of its job's id and a device's position in the job.
CREATE TABLE jobs (id INTEGER PRIMARY KEY, due INTEGER, name TEXT, state INTEGER, body BLOB NOT NULL);
CREATE INDEX jobs_due ON jobs (due) WHERE due IS NOT NULL;
CREATE UNIQUE INDEX jobs_name ON jobs (name) WHERE name IS NOT NULL;
CREATE TABLE job_lists (id INTEGER PRIMARY KEY, body BLOB NOT NULL);
CREATE TABLE job_results (id INTEGER PRIMARY KEY, stage INTEGER, body BLOB NOT NULL);
CREATE INDEX job_results_stage ON job_results (stage, id) WHERE stage IS NOT NULL;

-- The bodies of rows that were set aside, by the id of the notice that told of each.
CREATE TABLE damaged (event INTEGER PRIMARY KEY, table_name TEXT NOT NULL, row_key TEXT NOT NULL, body BLOB NOT NULL);

-- The devices that an import has checked, until they are applied or discarded.
CREATE TABLE staged_devices (endpoint TEXT PRIMARY KEY, number TEXT, place INTEGER, body BLOB NOT NULL) WITHOUT ROWID;
CREATE INDEX staged_devices_number ON staged_devices (number, place) WHERE number IS NOT NULL;

-- The SMS of past months by number, and of the hours that `traffic` no longer has by bearer.
CREATE TABLE usage (name TEXT PRIMARY KEY, body BLOB NOT NULL) WITHOUT ROWID;
