// Package sample imports nothing that needs Go's runtime, which would take many seconds to compile.
package sample

import (
	"math/bits"
	"unicode"
)

// Ones counts the bits that are set in a letter's capital.
func Ones(letter rune) int { return bits.OnesCount32(uint32(unicode.ToUpper(letter))) }
