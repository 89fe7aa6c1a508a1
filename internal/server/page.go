package server

import (
	"strconv"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
)

const (
	defaultPageSize, maxPageSize = 100, 1000
	// maxPageBytes keeps a page well within the 4 MiB that gRPC clients take by default.
	maxPageBytes = 1 << 20
)

func pageSize(asked int32) int {
	if asked <= 0 {
		return defaultPageSize
	}
	return min(int(asked), maxPageSize)
}

// idToken reads the token of a list that is ordered by id.
func idToken(token string) (int64, error) {
	id, err := strconv.ParseInt("0"+token, 10, 64)
	if err != nil {
		return 0, refusal.Invalid("page_token %q is not one that this list gave", token)
	}
	return id, nil
}

// page makes a page of records, of which one more than size were asked for.
func page[R any, M proto.Message](records []R, size int, api func(R) M, token func(M) string) (items []M, next string) {
	bytes := 0
	for i, r := range records {
		if i == size || bytes > maxPageBytes {
			return items, token(items[i-1])
		}
		items = append(items, api(r))
		bytes += proto.Size(items[i])
	}
	return items, ""
}

func formatToken(n int64) string { return strconv.FormatInt(n, 10) }

func byID[M interface{ GetId() int64 }](m M) string { return formatToken(m.GetId()) }
