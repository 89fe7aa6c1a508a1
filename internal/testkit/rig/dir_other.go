//go:build !linux

package rig

import "testing"

func storeDir(t testing.TB) string { return t.TempDir() }
