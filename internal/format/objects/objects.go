// Package objects knows the names, types and units of the resources of LwM2M
// objects. The commonest are built in, and others are read from OMA's XML files.
package objects

import (
	"maps"
	"slices"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Resource is the definition of a resource.
type Resource struct {
	Name string
	// Type is unspecified for a resource that is executed.
	Type     pb.ValueType
	Unit     string
	Multiple bool
}

type resources map[uint16]Resource

type object struct {
	name      string
	resources resources
}

// Catalog holds definitions, and never changes. A nil Catalog holds the built-in ones.
type Catalog struct {
	objects map[uint16]object
	// reusable holds the resources that mean the same in every object.
	reusable resources
}

func (c *Catalog) orBuiltIn() *Catalog {
	if c == nil {
		return builtIn
	}
	return c
}

// Resource returns the definition of a resource of an object.
func (c *Catalog) Resource(objectID, id uint16) (Resource, bool) {
	c = c.orBuiltIn()
	r, known := c.objects[objectID].resources[id]
	if !known {
		r, known = c.reusable[id]
	}
	return r, known
}

// IDs returns the ids of the objects, in order.
func (c *Catalog) IDs() []uint16 { return slices.Sorted(maps.Keys(c.orBuiltIn().objects)) }

// Name returns the name of an object, or "".
func (c *Catalog) Name(objectID uint16) string { return c.orBuiltIn().objects[objectID].name }
