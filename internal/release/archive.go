package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io/fs"
	"strings"
)

// file is a package, or a file in one. Its name has forward slashes, and a directory's ends with one.
type file struct {
	name string
	mode fs.FileMode
	data []byte
}

// moveInto returns files moved into a directory.
func moveInto(dir string, files []file) (moved []file) {
	for _, f := range files {
		moved = append(moved, file{dir + "/" + f.name, f.mode, f.data})
	}
	return moved
}

// pack returns the packages of a target.
func (r release) pack(t target, executable []byte, docs []file) ([]file, error) {
	archive, err := r.archive(t, executable, docs)
	packages := []file{archive}
	if err != nil || t.os != "linux" {
		return packages, err
	}
	linux, err := r.linuxPackages(t, executable, docs)
	packages = append(packages, linux...)
	if err != nil || t.image == "" {
		return packages, err
	}
	image, err := r.image(t.image, executable, docs)
	return append(packages, image), err
}

// archive returns the program and the documents in one folder, as a .tar.gz or a .zip.
func (r release) archive(t target, executable []byte, docs []file) (file, error) {
	base := fmt.Sprintf("%s_%s_%s_%s", program, r.version, t.os, t.arch)
	content := func(name string) []file { return moveInto(base, append([]file{{name, 0o755, executable}}, docs...)) }
	if t.os == "windows" {
		data, err := r.zip(content(program + ".exe"))
		return file{name: base + ".zip", data: data}, err
	}
	data, err := r.tar(content(program), nil)
	return file{name: base + ".tar.gz", data: gzipped(data)}, err
}

// tar returns an archive that lists each directory before its files. Root owns all, unless adjust changes a header.
func (r release) tar(files []file, adjust func(*tar.Header)) ([]byte, error) {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	var faults []error
	add := func(f file) {
		header := &tar.Header{
			Name: f.name, Mode: int64(f.mode), Size: int64(len(f.data)),
			ModTime: r.time, Uname: "root", Gname: "root", Format: tar.FormatGNU,
		}
		if adjust != nil {
			adjust(header)
		}
		err := w.WriteHeader(header)
		if err == nil {
			_, err = w.Write(f.data)
		}
		faults = append(faults, err)
	}
	listed := map[string]bool{}
	for _, f := range files {
		for i, c := range strings.TrimSuffix(f.name, "/") {
			if dir := f.name[:i+1]; c == '/' && !listed[dir] {
				listed[dir] = true
				add(file{name: dir, mode: 0o755})
			}
		}
		add(f)
	}
	err := errors.Join(append(faults, w.Close())...)
	return out.Bytes(), err
}

func gzipped(data []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	// Writing to a buffer cannot fail.
	_, _ = w.Write(data)
	_ = w.Close()
	return out.Bytes()
}

func (r release) zip(files []file) ([]byte, error) {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for _, f := range files {
		header := &zip.FileHeader{Name: f.name, Method: zip.Deflate, Modified: r.time}
		header.SetMode(f.mode)
		entry, err := w.CreateHeader(header)
		if err == nil {
			_, err = entry.Write(f.data)
		}
		if err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return out.Bytes(), err
}
