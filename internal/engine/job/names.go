package job

import (
	"slices"
	"sort"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// The names of a job's devices are stored many to a row, so that a million
// devices are accepted in one short transaction.

func listKey(job *record.Job, position int64) int64 {
	return store.JobKey(job.Id, position-position%store.NamesPerList)
}

func nameAt(tx *store.Tx, job *record.Job, position int64) string {
	return tx.JobLists.Get(listKey(job, position)).Endpoints[position%store.NamesPerList]
}

// namesFrom returns up to n names from a position on.
func namesFrom(tx *store.Tx, job *record.Job, from, n int64) (names []string) {
	for position := from; position < min(from+n, job.Api.Counts.Devices); position++ {
		names = append(names, nameAt(tx, job, position))
	}
	return names
}

// appendNames stores names after the job's last. The caller counts them.
func appendNames(tx *store.Tx, job *record.Job, endpoints []string) {
	job.Sorted = job.Api.Counts.Devices == 0 && slices.IsSorted(endpoints)
	for position := job.Api.Counts.Devices; len(endpoints) > 0; {
		list := &record.JobList{Key: listKey(job, position)}
		if position%store.NamesPerList != 0 {
			list = tx.JobLists.Get(list.Key)
		}
		n := min(len(endpoints), store.NamesPerList-len(list.Endpoints))
		list.Endpoints = append(list.Endpoints, endpoints[:n]...)
		tx.JobLists.Put(list)
		endpoints = endpoints[n:]
		position += int64(n)
	}
}

// positionOf finds a device in a job.
func positionOf(tx *store.Tx, job *record.Job, endpoint string) (position int64, found bool) {
	if job.Sorted {
		i, found := sort.Find(int(job.Api.Counts.Devices), func(i int) int { return strings.Compare(endpoint, nameAt(tx, job, int64(i))) })
		return int64(i), found
	}
	lookUpNames(tx, job)
	for first := int64(0); first < job.Api.Counts.Devices; first += store.NamesPerList {
		if i := slices.Index(tx.JobLists.Get(listKey(job, first)).Endpoints, endpoint); i >= 0 {
			return first + int64(i), true
		}
	}
	return 0, false
}

// lacking returns the endpoints that are not among a job's devices.
func lacking(tx *store.Tx, job *record.Job, endpoints []string) (missing []string) {
	lookUpNames(tx, job)
	has := make(map[string]bool, job.Api.Counts.Devices)
	for position := range job.Api.Counts.Devices {
		has[nameAt(tx, job, position)] = true
	}
	for _, endpoint := range endpoints {
		if !has[endpoint] {
			missing = append(missing, endpoint)
		}
	}
	return missing
}

func removeNames(tx *store.Tx, job *record.Job) {
	for position := int64(0); position < job.Api.Counts.Devices; position += store.NamesPerList {
		tx.JobLists.Delete(&record.JobList{Key: listKey(job, position)})
	}
}
