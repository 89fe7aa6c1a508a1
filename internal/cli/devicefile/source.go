package devicefile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
)

const (
	// maxSize leaves room for ten million devices.
	maxSize = 1 << 30
	// maxInMemory is how much of a pipe is kept without a temporary file.
	maxInMemory = 16 << 20
)

// source is the content of a file, which can be read more than once.
type source struct {
	content *io.SectionReader
	close   func() error
}

func (s *source) fromStart() *io.SectionReader {
	return io.NewSectionReader(s.content, 0, s.content.Size())
}

func openSource(name, path string, stdin io.Reader) (s *source, err error) {
	if path == "-" {
		s, err = newSource(stdin)
	} else {
		s, err = openPath(path)
	}
	if err == nil && s.content.Size() > maxSize {
		return nil, errors.Join(fmt.Errorf("%s is larger than %d GiB; is it the right file? If so, split it", name, maxSize>>30), s.close())
	}
	return s, err
}

func openPath(path string) (*source, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	s, err := newSource(f)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	closeCopy := s.close
	s.close = func() error { return errors.Join(closeCopy(), f.Close()) }
	return s, nil
}

// newSource reads a regular file in place, and copies anything else. It leaves r open.
func newSource(r io.Reader) (*source, error) {
	nothing := func() error { return nil }
	if f, ok := r.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			offset, err := f.Seek(0, io.SeekCurrent)
			return &source{io.NewSectionReader(f, offset, info.Size()-offset), nothing}, err
		}
	}
	start, err := io.ReadAll(io.LimitReader(r, maxInMemory))
	if err != nil || len(start) < maxInMemory {
		return &source{io.NewSectionReader(bytes.NewReader(start), 0, int64(len(start))), nothing}, err
	}
	return spool(io.MultiReader(bytes.NewReader(start), r))
}

func spool(r io.Reader) (*source, error) {
	f, err := os.CreateTemp("", "lwm2m-sms-import-")
	if err != nil {
		return nil, err
	}
	// The copy may hold keys. Without a name it is gone even after a kill, but Windows keeps an open file's name.
	release := f.Close
	if err := os.Remove(f.Name()); err != nil {
		release = func() error { return errors.Join(f.Close(), os.Remove(f.Name())) }
	}
	size, err := io.Copy(f, io.LimitReader(r, maxSize+1))
	if err != nil {
		return nil, errors.Join(err, release())
	}
	return &source{io.NewSectionReader(f, 0, size), release}, nil
}
