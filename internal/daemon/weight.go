package daemon

import (
	"errors"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// What Go takes for a decoded value beside its content, roughly.
const (
	messageOverhead = 48
	fieldOverhead   = 16
	numberOverhead  = 8
	// textOverhead allows for the copies that a growing list leaves behind.
	textOverhead = 32
)

// maxDepth is beyond the nesting of any request.
const maxDepth = 32

var errTooDeep = errors.New("its messages are nested too deeply")

// requestWeight estimates the memory that an encoded request takes once it is decoded.
type requestWeight struct {
	// overhead is what it takes beyond its encoded size.
	overhead int
	// items counts the elements of the request's own lists.
	items int
	// heaviest is the largest of those, or the rest of the request if that is larger.
	heaviest item
}

type item struct {
	// list is empty for the rest of the request.
	list         protoreflect.Name
	index, bytes int
}

func weighRequest(message protoreflect.MessageDescriptor, data []byte) (requestWeight, error) {
	var w requestWeight
	var rest item
	lengths := make([]int, message.Fields().Len())
	err := eachField(message, data, 0, func(field protoreflect.FieldDescriptor, size, overhead int) {
		w.overhead += overhead
		if field == nil || !field.IsList() {
			rest.bytes += size + overhead
			return
		}
		if size+overhead > w.heaviest.bytes {
			w.heaviest = item{field.Name(), lengths[field.Index()], size + overhead}
		}
		lengths[field.Index()]++
		w.items++
	})
	if rest.bytes > w.heaviest.bytes {
		w.heaviest = rest
	}
	return w, err
}

// eachField visits each value of an encoded message. Its field is nil if that is unknown.
func eachField(message protoreflect.MessageDescriptor, data []byte, depth int, visit func(field protoreflect.FieldDescriptor, size, overhead int)) error {
	for len(data) > 0 {
		number, wireType, size := protowire.ConsumeField(data)
		if size < 0 {
			return protowire.ParseError(size)
		}
		field, overhead := message.Fields().ByNumber(number), 0
		switch {
		case field == nil:
		case wireType == protowire.BytesType:
			_, _, tagSize := protowire.ConsumeTag(data)
			content, _ := protowire.ConsumeBytes(data[tagSize:])
			var err error
			overhead, err = overheadOf(field, content, depth)
			if err != nil {
				return err
			}
		case field.IsList():
			overhead = numberOverhead
		}
		visit(field, size, overhead)
		data = data[size:]
	}
	return nil
}

// overheadOf returns what a value with a length takes beside its content.
func overheadOf(field protoreflect.FieldDescriptor, content []byte, depth int) (int, error) {
	switch kind := field.Kind(); {
	case kind == protoreflect.StringKind || kind == protoreflect.BytesKind:
		return textOverhead, nil
	case kind != protoreflect.MessageKind:
		return numberOverhead * len(content), nil // packed numbers, of a byte or more each
	case depth == maxDepth:
		return 0, errTooDeep
	}
	total := messageOverhead + fieldOverhead*field.Message().Fields().Len()
	err := eachField(field.Message(), content, depth+1, func(_ protoreflect.FieldDescriptor, _, overhead int) { total += overhead })
	return total, err
}
