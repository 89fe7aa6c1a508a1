package store

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
)

// The first byte of a secret row's body.
const (
	inClear   = 0
	encrypted = 1
)

const keyCheck = "key check"

var errNoKey = errors.New("its keys are encrypted, and no key-encryption key was given")

// checkKey stops an instance that has no key-encryption key from writing once
// another has brought one.
func (tx *Tx) checkKey() {
	if s := tx.store; s.shared != nil && s.kek == nil && tx.Meta().KeyCheck != nil {
		s.shared.stopWrites(errNoKey)
	}
}

// useKey checks a key-encryption key against the store. Given one for the first
// time, it encrypts the secret rows and wipes their clear copies from the file.
func (s *Store) useKey(kek []byte) error {
	if len(kek) > 0 {
		if len(kek) < 16 {
			return errors.New("the key-encryption key has fewer than 16 bytes")
		}
		key, err := hkdf.Key(sha256.New, kek, nil, "lwm2m-sms store", 32)
		if err != nil {
			return err
		}
		block, err := aes.NewCipher(key)
		if err != nil {
			return err
		}
		if s.kek, err = cipher.NewGCMWithRandomNonce(block); err != nil {
			return err
		}
	}
	return s.Update(func(tx *Tx) error {
		switch stored := tx.Meta().KeyCheck; {
		case stored == nil && s.kek != nil:
			tx.session.changeList = nil // so that every other instance checks its key
			for _, t := range tx.all {
				t.reseal()
			}
			tx.EditMeta().KeyCheck = s.kek.Seal(nil, nil, nil, []byte(keyCheck))
			tx.beforeNext(func() {
				// The rows are encrypted even if this fails; only free pages may keep old ones.
				_ = tx.guard(func(tx *Tx) error {
					tx.session.wipeOldSecrets()
					return nil
				})
			})
		case stored != nil && s.kek == nil:
			return errNoKey
		case stored != nil:
			if _, err := s.kek.Open(nil, nil, stored, []byte(keyCheck)); err != nil {
				return errors.New("its keys are encrypted under another key-encryption key")
			}
		}
		return nil
	})
}

// reseal writes a secret table again, a page at a time.
func (t *Table[K, R]) reseal() {
	if !t.secret {
		return
	}
	for after := *new(K); ; {
		page := t.where(t.key+" > ? ORDER BY 1 LIMIT 1000", after)
		if len(page) == 0 {
			return
		}
		for _, record := range page {
			t.Put(record)
			after = t.keyOf(record)
		}
		t.flush()
		t.forget()
	}
}

// seal binds a body to its row, so that it cannot be moved to another.
func (s *Store) seal(row string, body []byte) []byte {
	if s.kek == nil {
		return append([]byte{inClear}, body...)
	}
	return s.kek.Seal([]byte{encrypted}, nil, body, []byte(row))
}

func (s *Store) unseal(row string, body []byte) []byte {
	if body[0] == inClear {
		return body[1:]
	}
	plain, err := s.kek.Open(nil, nil, body[1:], []byte(row))
	check(err)
	return plain
}
