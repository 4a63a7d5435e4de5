//! Spells BPF instructions (RFC 9669) as method calls, with named labels, so that the XDP program
//! is source that needs no other compiler. It has only what that program uses.

use std::os::fd::RawFd;

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Instruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

#[derive(Clone, Copy, Debug)]
pub struct Register(pub u8);

/// The second operand of an instruction.
#[derive(Clone, Copy, Debug)]
pub enum Operand {
    Register(Register),
    Constant(i32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

impl From<i32> for Operand {
    fn from(constant: i32) -> Self {
        Self::Constant(constant)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Width {
    U8 = 0x10,
    U16 = 0x08,
    U32 = 0x00,
    U64 = 0x18,
}

/// Comparisons are unsigned.
#[derive(Clone, Copy, Debug)]
pub enum Test {
    Equal = 0x10,
    Above = 0x20,
    SharesBitsWith = 0x40,
    NotEqual = 0x50,
    AtMost = 0xb0,
}

#[derive(Debug, Default)]
pub struct Assembler {
    code: Vec<Instruction>,
    /// Jumps whose label is still to come.
    unresolved: Vec<(usize, &'static str)>,
}

impl Assembler {
    pub fn set(&mut self, target: Register, value: impl Into<Operand>) -> &mut Self {
        self.operate(0xb7, target, value.into())
    }

    pub fn add(&mut self, target: Register, value: impl Into<Operand>) -> &mut Self {
        self.operate(0x07, target, value.into())
    }

    pub fn set_map(&mut self, target: Register, map: RawFd) -> &mut Self {
        // A wide load, whose "source" says that the constant is a map's descriptor.
        self.emit(0x18, target, Register(1), 0, map).emit(0, Register(0), Register(0), 0, 0)
    }

    pub fn load(&mut self, width: Width, target: Register, (base, offset): (Register, i16)) -> &mut Self {
        self.emit(0x61 | width as u8, target, base, offset, 0)
    }

    pub fn store(
        &mut self,
        width: Width,
        (base, offset): (Register, i16),
        value: impl Into<Operand>,
    ) -> &mut Self {
        match value.into() {
            Operand::Register(source) => self.emit(0x63 | width as u8, base, source, offset, 0),
            Operand::Constant(constant) => self.emit(0x62 | width as u8, base, Register(0), offset, constant),
        }
    }

    pub fn add_atomically(&mut self, (base, offset): (Register, i16), amount: Register) -> &mut Self {
        self.emit(0xc3 | Width::U64 as u8, base, amount, offset, 0)
    }

    /// Jumps go forward only, to the next place that has their label.
    pub fn jump_if(
        &mut self,
        left: Register,
        test: Test,
        right: impl Into<Operand>,
        label: &'static str,
    ) -> &mut Self {
        self.unresolved.push((self.code.len(), label));
        self.operate(0x05 | test as u8, left, right.into())
    }

    pub fn jump(&mut self, label: &'static str) -> &mut Self {
        self.unresolved.push((self.code.len(), label));
        self.operate(0x05, Register(0), 0.into())
    }

    pub fn label(&mut self, label: &'static str) -> &mut Self {
        for (at, _) in self.unresolved.extract_if(.., |jump| jump.1 == label) {
            self.code[at].offset = (self.code.len() - at - 1) as i16;
        }
        self
    }

    /// Takes its arguments from registers 1 to 5 and spoils them; the result is in register 0.
    pub fn call(&mut self, helper: i32) -> &mut Self {
        self.operate(0x85, Register(0), helper.into())
    }

    pub fn exit(&mut self) -> &mut Self {
        self.operate(0x95, Register(0), 0.into())
    }

    pub fn finish(self) -> Vec<Instruction> {
        assert!(self.unresolved.is_empty(), "no place has the labels of {:?}", self.unresolved);
        self.code
    }

    fn operate(&mut self, opcode: u8, target: Register, operand: Operand) -> &mut Self {
        match operand {
            Operand::Register(source) => self.emit(opcode | 0x08, target, source, 0, 0),
            Operand::Constant(constant) => self.emit(opcode, target, Register(0), 0, constant),
        }
    }

    fn emit(
        &mut self,
        opcode: u8,
        target: Register,
        source: Register,
        offset: i16,
        immediate: i32,
    ) -> &mut Self {
        let (low, high) = if cfg!(target_endian = "little") { (target, source) } else { (source, target) };
        self.code.push(Instruction { opcode, registers: high.0 << 4 | low.0, offset, immediate });
        self
    }
}
