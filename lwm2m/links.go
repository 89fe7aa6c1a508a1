package lwm2m

import (
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file reads the links of a Register or an Update.

// maxRootPath keeps a trigger's every path segment within CoAP's limit.
const maxRootPath = 255

// maxLinks bounds the links that a device's record holds.
const maxLinks = 1000

var (
	// A quoted attribute may hold "<" and ",".
	anyLink       = regexp.MustCompile(`<([^<>]*)>((?:[^<"]|"[^"]*")*)`)
	objectPath    = regexp.MustCompile(`^/(\d{1,5})(?:/(\d{1,5}))?$`)
	objectVersion = regexp.MustCompile(`;\s*ver="?(\d{1,3}\.\d{1,3})`)

	rootLink   = regexp.MustCompile(`<([^>]*)>[^<]*;rt=(?:"(?:[^"<]* )?)?oma\.lwm2m(?:[" ;,]|$)`)
	serverLink = regexp.MustCompile(`<([^>]*/)?1/(\d{1,5})>`)
)

// rootPath returns the path that the links put before the objects, such as "/lwm2m", or "".
func rootPath(links []byte) string {
	match := rootLink.FindSubmatch(links)
	if match == nil || len(match[1]) > maxRootPath || !utf8.Valid(match[1]) {
		return ""
	}
	return withSlashFirst(string(match[1]))
}

// withSlashFirst returns a path with a slash before it and none after it, or "" for the root.
func withSlashFirst(path string) string {
	return strings.TrimSuffix("/"+strings.Trim(path, "/"), "/")
}

// serverInstance returns the first instance of the Server object among the links.
func serverInstance(links []byte) (uint32, bool) {
	root := rootPath(links)
	for _, match := range serverLink.FindAllSubmatch(links, -1) {
		instance, err := strconv.ParseUint(string(match[2]), 10, 16)
		if under := withSlashFirst(string(match[1])); err == nil && (under == "" || under == root) {
			return uint32(instance), true
		}
	}
	return 0, false
}

// registeredObjects returns the objects among the links, by id, and whether there were too many links to read.
func registeredObjects(links []byte) (objects []*pb.RegisteredObject, truncated bool) {
	root, byID := rootPath(links), map[uint32]*pb.RegisteredObject{}
	found := anyLink.FindAllSubmatch(links, maxLinks+1)
	for _, link := range found[:min(len(found), maxLinks)] {
		ids := objectPath.FindStringSubmatch(strings.TrimPrefix(withSlashFirst(string(link[1])), root))
		if ids == nil {
			continue
		}
		id, err := strconv.ParseUint(ids[1], 10, 16)
		if err != nil {
			continue
		}
		object := byID[uint32(id)]
		if object == nil {
			object = &pb.RegisteredObject{Id: uint32(id)}
			byID[object.Id] = object
		}
		if instance, err := strconv.ParseUint(ids[2], 10, 16); err == nil {
			object.Instances = append(object.Instances, uint32(instance))
		}
		if version := objectVersion.FindSubmatch(link[2]); version != nil {
			object.Version = string(version[1])
		}
	}
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		object := byID[id]
		slices.Sort(object.Instances)
		object.Instances = slices.Compact(object.Instances)
		objects = append(objects, object)
	}
	return objects, len(found) > maxLinks
}
