package objects

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

// maxFile is many times the size of the registry's largest definition.
const maxFile = 8 << 20

// Load returns the built-in definitions and those in the .xml files of a folder,
// or in one file. A loaded object replaces a built-in one. Of several versions
// of an object the highest counts. The notes tell of the files that were left out.
func Load(path string) (c *Catalog, notes []string, err error) {
	files, err := xmlFiles(path)
	if err != nil {
		return nil, nil, err
	}
	c = &Catalog{objects: maps.Clone(builtIn.objects), reusable: maps.Clone(builtIn.reusable)}
	versions := map[uint16][]versionIn{}
	var faults []error
	for _, file := range files {
		definitions, err := readFile(file)
		if errors.Is(err, errOtherXML) {
			notes = append(notes, fmt.Sprintf("%s is left out: %v", file, err))
			continue
		}
		faults = append(faults, textfile.In(file, err))
		for _, d := range definitions {
			if d.reusable {
				maps.Copy(c.reusable, d.resources)
			} else {
				versions[d.id] = append(versions[d.id], versionIn{d, file})
			}
		}
	}
	if len(notes) == len(files) {
		return nil, nil, fmt.Errorf("%s holds no object definition, which is an .xml file whose first element is <LWM2M>", path)
	}
	for _, id := range slices.Sorted(maps.Keys(versions)) {
		c.objects[id], err = highest(versions[id])
		faults = append(faults, err)
	}
	if err := errors.Join(faults...); err != nil {
		return nil, nil, err
	}
	return c, notes, nil
}

// versionIn is a definition, and the file that holds it.
type versionIn struct {
	definition
	file string
}

func highest(versions []versionIn) (object, error) {
	best := slices.MaxFunc(versions, func(a, b versionIn) int { return slices.Compare(a.version[:], b.version[:]) })
	for _, other := range versions {
		if other.version == best.version && !maps.Equal(other.resources, best.resources) {
			return object{}, fmt.Errorf("%s and %s define version %d.%d of object %d differently; remove one",
				best.file, other.file, best.version[0], best.version[1], best.id)
		}
	}
	return best.object, nil
}

func xmlFiles(path string) (files []string, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return []string{path}, nil
	}
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		// macOS and editors leave hidden files beside the real ones.
		name := entry.Name()
		if !entry.IsDir() && !strings.HasPrefix(name, ".") && strings.EqualFold(filepath.Ext(name), ".xml") {
			files = append(files, filepath.Join(path, name))
		}
	}
	return files, err
}

func readFile(path string) ([]definition, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, errors.Unwrap(err) // the caller names the file
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFile+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxFile {
		return nil, fmt.Errorf("it is larger than %d MiB", maxFile>>20)
	}
	return parse(data)
}
