//! Turns tables of problems into enums, so that no variant can lack a code, a cause or a cure, or miss the list of
//! codes.

use std::fmt;

/// A problem in words.
#[derive(Debug, PartialEq, Eq)]
pub struct Diagnosis {
    pub code: &'static str,
    pub cause: String,
    pub cure: String,
}

impl Diagnosis {
    pub(crate) fn new(code: &'static str, cause: fmt::Arguments, cure: fmt::Arguments) -> Self {
        Self { code, cause: fmt::format(cause), cure: fmt::format(cure) }
    }

    pub(crate) fn about(self, subject: fmt::Arguments) -> Self {
        Self { cause: format!("{subject}{}", self.cause), ..self }
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.cause, self.cure)
    }
}

/// Makes an enum from rows of `Variant { fields } = "code", "cause", "cure";`, whose texts may name the fields as in
/// `format!`. Variants that differ only in their wording share a code.
macro_rules! faults {
    ($(#[$doc:meta])* enum $name:ident; $(
        $(#[$variant_doc:meta])*
        $variant:ident $({ $($field:ident: $type:ty),+ })? = $code:literal, $cause:literal, $cure:literal;
    )+) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq)]
        pub enum $name {
            $($(#[$variant_doc])* $variant $({ $($field: $type),+ })?,)+
        }

        impl $name {
            pub(crate) const CODES: &[&str] = &[$($code),+];

            /// Without the subject.
            pub fn diagnosis(&self) -> $crate::Diagnosis {
                match self {
                    $(Self::$variant $({ $($field),+ })? => {
                        $crate::Diagnosis::new($code, format_args!($cause), format_args!($cure))
                    })+
                }
            }
        }
    };
}

/// Makes [`crate::Problem`] from rows of `Variant(Fault, fields) => "the words before the fault's cause";`.
macro_rules! subjects {
    ($($(#[$doc:meta])* $variant:ident($fault:ty $(, $field:ident: $type:ty)*) => $subject:literal;)+) => {
        #[derive(Clone, PartialEq)]
        pub enum Problem {
            $($(#[$doc])* $variant($fault $(, $type)*),)+
        }

        impl Problem {
            /// The code of each variant, so some come twice.
            pub fn codes() -> Vec<&'static str> {
                [$(<$fault>::CODES),+].concat()
            }

            pub fn diagnosis(&self) -> Diagnosis {
                match self {
                    $(Self::$variant(fault $(, $field)*) => fault.diagnosis().about(format_args!($subject)),)+
                }
            }
        }
    };
}

pub(crate) use faults;
pub(crate) use subjects;
