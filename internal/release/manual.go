package main

import (
	"fmt"
	"io/fs"
	"net/url"
	"path"
	"regexp"
	"slices"
)

// manual returns the README, all of docs/ and the API's definition. It adds
// every other file or folder that a page links to, so that no link is dead.
func manual(root fs.FS) ([]file, error) {
	var files []file
	taken := map[string]bool{}
	add := func(name string) error {
		found, err := readTree(root, name)
		for _, f := range found {
			if !taken[f.name] && !generated.MatchString(f.name) {
				taken[f.name] = true
				files = append(files, f)
			}
		}
		return err
	}
	for _, name := range []string{"LICENSE", "README.md", "docs", "proto/lwm2msms/v1"} {
		if err := add(name); err != nil {
			return nil, err
		}
	}
	// The list grows, since a file that is added may be a page.
	for read := 0; read < len(files); {
		page := files[read]
		read++
		for _, link := range localLinks(page) {
			if err := add(link.Path); err != nil {
				return nil, fmt.Errorf("%s has a dead link: %w", page.name, err)
			}
		}
	}
	return files, nil
}

var (
	// generated matches the Go code beside the API's definition, which a Go host gets as a module.
	generated = regexp.MustCompile(`^proto/.*\.go$`)
	// code matches a fenced block or a span, where brackets make no link.
	code = regexp.MustCompile("(?ms)^ *```.*?^ *```|`[^`\n]*`")
	// linkTarget matches the target of [text](target), of [label]: target, and of HTML's src and href.
	linkTarget = regexp.MustCompile(`(?m)(?:\]\(|^\[[^\]^]+\]: +|<\w+ [^>]*(?:src|href)=")([^\s)"]+)`)
)

// localLinks returns a Markdown page's links within the checkout, with their paths from its root.
func localLinks(page file) (links []*url.URL) {
	if path.Ext(page.name) != ".md" {
		return nil
	}
	for _, match := range linkTarget.FindAllSubmatch(code.ReplaceAll(page.data, nil), -1) {
		link, err := url.Parse(string(match[1]))
		if err != nil {
			link = &url.URL{Path: string(match[1])}
		}
		switch {
		case link.IsAbs():
			continue
		case link.Path == "":
			link.Path = page.name
		default:
			link.Path = path.Join(path.Dir(page.name), link.Path)
		}
		links = append(links, link)
	}
	return links
}

// readTree returns a file, or the files below a folder, without hidden ones and what builds leave there.
func readTree(root fs.FS, top string) (files []file, err error) {
	err = fs.WalkDir(root, top, func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		unwanted := name != top && (entry.Name()[0] == '.' || slices.Contains([]string{"node_modules", "target", "__pycache__"}, entry.Name()))
		if unwanted && entry.IsDir() {
			return fs.SkipDir
		}
		if unwanted || entry.IsDir() {
			return nil
		}
		data, err := fs.ReadFile(root, name)
		files = append(files, file{name, 0o644, data})
		return err
	})
	return files, err
}
